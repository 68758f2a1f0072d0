"""Users' names and words as LaTeX that MathJax, Matplotlib and latex2mathml all take."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_GREEK = frozenset(
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "  # noqa: SIM905
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()
)
_NAME = re.compile(r"([A-Za-z]+)(\d*)((?:_[A-Za-z0-9]+)*)_?(?:\[(\d+(?:,\d+)*)\])?", re.ASCII)
# Renderers disagree on escapes inside \text, so these are set as mathematical symbols.
_SYMBOLS = {
    "\\": r"\backslash ", "{": r"\{", "}": r"\}", "$": r"\$", "%": r"\%", "#": r"\#", "_": r"\_",
    "<": "{<}", ">": "{>}", "^": r"{\wedge}", "~": r"{\sim}", "&": r"\text{ and }",
    "`": r"\text{'}", '"': r"\text{''}",
}  # fmt: skip
_SPECIAL = re.compile(f"([{re.escape(''.join(_SYMBOLS))}])")


def text(words: str) -> str:
    r"""Words that stay words inside a formula.

    >>> print(text("50% <b>"))
    \text{50}\%\text{ }{<}\text{b}{>}
    """
    parts = _SPECIAL.split("".join(c if c.isprintable() else " " for c in words))
    return "".join(_SYMBOLS.get(part) or rf"\text{{{part}}}" for part in parts if part)


def _spelt(letter: re.Match[str]) -> str:
    """The name of a Greek letter."""
    name = unicodedata.name(letter[0], "").split(" ")[-1].replace("LAMDA", "LAMBDA")
    name = name.capitalize() if letter[0].isupper() else name.lower()
    return name if name in _GREEK else letter[0]


def _word(word: str) -> str:
    if word in _GREEK:
        return f"\\{word}"
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{word}}}"


def symbol(name: str) -> str:
    r"""A state's or parameter's name, with Greek letters and subscripts.

    >>> print(*map(symbol, ["delta1", "K_max", "A[0,1]", "prey", "a b"]))
    \delta_{1} K_{\mathrm{max}} A_{0,1} \mathrm{prey} \text{a b}
    """
    match = _NAME.fullmatch(re.sub(r"^[\u0391-\u03c9](?![^\W\d_])", _spelt, name))
    if match is None:
        return text(name)
    stem, digits, words, index = match.groups()
    below = [_word(part) for part in (digits, *words.split("_")) if part] + [index] * bool(index)
    return _word(stem) + (f"_{{{','.join(below)}}}" if below else "")


def symbols(names: Iterable[str]) -> dict[str, str]:
    r"""The symbol for each name. Names that would look alike are set as they were typed.

    >>> print(*symbols(["k1", "k_1", "k2"]).values())
    \text{k1} \text{k}\_\text{1} k_{2}
    """
    spelt = {name: symbol(name) for name in names}
    uses = Counter(spelt.values())
    return {name: latex if uses[latex] == 1 else text(name) for name, latex in spelt.items()}


def unused(stems: str, taken: set[str]) -> str:
    """The first of the letters `stems` that begins none of the `taken` names, numbered or not."""
    used = {re.sub(r"[_\d\[\],]+$", "", name) for name in taken}
    return next((stem for stem in stems if stem not in used), stems[0] + max(used, key=len))

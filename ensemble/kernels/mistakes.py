"""Recognise equations that were typed as on paper or in R, and say how Python writes them."""

import ast
import dis
import inspect
import keyword
import re
import textwrap
import traceback
from collections.abc import Callable, Iterator
from numbers import Real
from pathlib import Path

import jax
import jax.numpy as jnp

from ensemble._names import unknown
from ensemble.model import Model

_POWER = "uses ^, which is not a power in Python. Write x**2 for x^2."
_PRODUCT = (
    "calls a number or an array as if it were a function. Write each product with *, as in "
    "x * (1 + x) for x(1 + x), and each index in square brackets, as in y[0]."
)
_XOR = re.compile(r"\b(bitwise_)?xor\b|operand type\(s\) for \^")
_CALLED = re.compile(
    r"'(\w*Tracer|\w*Array\w*|[\w.]*(ndarray|float\d*|int\d*))' object is not call"
)
_IMPORTS = {"jnp": "import jax.numpy as jnp", "np": "import jax.numpy as np", "jax": "import jax"}
_OTHER_NAMES = {"ln": "log", "ifelse": "where", "pmax": "maximum", "pmin": "minimum"}
_LIBRARIES = (Path(jax.__file__).parent, Path(__file__).parent.parent)


def explained(error: Exception, what: str, model: Model | None = None) -> Exception | None:
    """A clearer error for one that the user's function `what` raised, if its cause is known."""
    text, where = str(error), _place(error)
    if isinstance(error, NameError) and error.name:
        fix = _undefined(error.name, model)
        return NameError(f"{what} uses {error.name!r}, which is not defined. {fix}{where}")
    if isinstance(error, TypeError) and _XOR.search(text):
        return TypeError(f"{what} {_POWER}{where}")
    if isinstance(error, TypeError) and _CALLED.search(text):
        return TypeError(f"{what} {_PRODUCT}{where}")
    if model and text.startswith("Unknown parameter"):
        for name in filter(keyword.iskeyword, model.params):
            if f"Did you mean {name!r}" in text:
                return ValueError(f"{text} Python reserves that word, so write {_read(name)}.")
    return None


def shadowed_parameters(function: Callable[..., object], what: str, model: Model) -> Iterator[str]:
    """Warnings of `e` for `p.e` where a global has that name, so that Python raises nothing."""
    if not inspect.isfunction(function):
        return
    code, outside = function.__code__, function.__globals__
    for name in code.co_names:
        if name in model.params and isinstance(outside.get(name), Real):
            uses = {step.opname for step in dis.get_instructions(code) if step.argval == name}
            if uses == {"LOAD_GLOBAL"}:
                yield (
                    f"{what} uses the global variable {name} = {outside[name]}, and not the "
                    f"parameter of that name, which a sweep or a fit changes. Write {_read(name)}."
                )


def powers_of_integers(function: Callable[..., object], what: str) -> Iterator[str]:
    """Warnings of the likes of 10^3, which is 9. Python folds it, so only the source shows it."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, TypeError, SyntaxError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and re.fullmatch(r"\d+ \^ -?\d+", text := ast.unparse(node)):
            yield f"{what} has {text}, which is not a power in Python. Write ** for ^."


def _undefined(name: str, model: Model | None) -> str:
    if model and name in model.params:
        return f"It is a parameter, so write {_read(name)}."
    if model and name in model.states:
        return f"It is a state, so begin with `{name} = y[{list(model.states).index(name)}]`."
    if name in _IMPORTS:
        return f"Add `{_IMPORTS[name]}`."
    if len(name) > 1 and hasattr(jnp, ours := _OTHER_NAMES.get(name, name)):
        return f"Write jnp.{ours}, after `import jax.numpy as jnp`."
    if name == "e":
        return "Write jnp.exp(x) for e**x, or add 'e' to params and write p.e."
    fix = f"If it is a parameter, add it to params and write p.{name}."
    nearest = model and re.search(r"Did you mean .*?\?", str(unknown(name, model.params, "")))
    return f"{fix} {nearest[0]}" if nearest else fix


def _read(name: str) -> str:
    return f'p["{name}"]' if keyword.iskeyword(name) else f"p.{name}"


def _place(error: Exception) -> str:
    """The last line of the user's own code that ran."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.line and not any(Path(frame.filename).is_relative_to(p) for p in _LIBRARIES):
            return f" See line {frame.lineno}: {frame.line:.120}"
    return ""

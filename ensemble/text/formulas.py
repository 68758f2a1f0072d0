"""The syntax tree of a formula, and its parser.

XPPAUT has three levels of precedence, each read from left to right. From the tightest:
`^` and the comparisons; `*`, `/`, `&`, `not` and a leading minus; `+`, `-` and `|`.
"""

import math
from dataclasses import dataclass

from ensemble.text import limits
from ensemble.text.lexer import Token, Tokens

_COMPARISONS = frozenset({"<", ">", "<=", ">=", "==", "!="})
_LOGIC = frozenset({"&", "|"})
_LEVELS = (frozenset("+-|"), frozenset("*/&"), _COMPARISONS | {"^"})
_PRODUCTS, _POWERS = 1, 2
_TIGHT = _LEVELS[_PRODUCTS] | _LEVELS[_POWERS]
INDEX = "i'"


@dataclass(frozen=True)
class Number:
    token: Token
    value: float


@dataclass(frozen=True)
class Name:
    token: Token


@dataclass(frozen=True)
class Call:
    """A function, or `if`, `sum`, `not` or a leading minus, with its arguments."""

    token: Token
    arguments: tuple["Formula", ...]


@dataclass(frozen=True)
class Chain:
    """Operators of one level. It is flat, so that a long sum makes no deep tree."""

    token: Token
    first: "Formula"
    rest: tuple[tuple[Token, "Formula"], ...]


Formula = Number | Name | Call | Chain

_UNSUPPORTED = {
    "int": ("A Volterra integral, 'int',", "Give the integral an equation of its own."),
    "del_shft": ("A shifted delay, 'del_shft',", "Name the state, as in delay(x2,tau)."),
    "ran": ("A random number, 'ran',", "Make it a parameter, and draw it with ensemble.sample."),
    "normal": ("A random number, 'normal',", "Make it a parameter, and sweep it."),
    "poisson": ("A random number, 'poisson',", "Make it a parameter, and sweep it."),
    "besselj": ("The Bessel function 'besselj'", "Write the model as a JAX function."),
    "bessely": ("The Bessel function 'bessely'", "Write the model as a JAX function."),
    "besseli": ("The Bessel function 'besseli'", "Write the model as a JAX function."),
    "hom_bcs": ("A boundary condition, 'hom_bcs',", ""),
    "ishift": ("'ishift'", "Use shift."),
}
KEYWORDS = frozenset({"if", "then", "else", "not", "sum", "of", "shift", "delay", *_UNSUPPORTED})


def formula(tokens: Tokens, ends: tuple[str, ...] = ("",)) -> Formula:
    """Read a formula, which one of `ends` must follow. The empty text is the end of the line."""
    parser = _Parser(tokens)
    found = parser.chain()
    if tokens.next.text not in ends:
        raise parser.stray(ends[0])
    return found


def number(tokens: Tokens) -> float:
    token = tokens.take()
    if not math.isfinite(value := float(token.text)):
        raise tokens.source.mistake(token.at, "This number is too large. Keep it below 1e308.")
    return value


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.source = tokens, tokens.source
        self.depth = 0
        # The last test that is outside brackets, within the operand that was read last.
        self.bare_test: Token | None = None

    def chain(self, level: int = 0) -> Formula:
        start = self.tokens.next
        first = self.operand(level)
        rest: list[tuple[Token, Formula]] = []
        while self.tokens.next.text in _LEVELS[level]:
            operator = self.tokens.take()
            self.check_reading(operator)
            if operator.text == "^" and rest and rest[-1][0].text == "^":
                self.source.doubt(
                    operator.at,
                    "As in XPPAUT, a^b^c is read as (a^b)^c. Add brackets to say which you mean.",
                )
            before, self.bare_test = self.bare_test, None
            rest.append((operator, self.operand(level)))
            self.check_reading(operator)
            self.bare_test = operator if operator.text in _COMPARISONS | _LOGIC else before
        return Chain(start, first, tuple(rest)) if rest else first

    def check_reading(self, operator: Token) -> None:
        """Warn where a test binds more tightly in XPPAUT than it does in print."""
        if self.bare_test and operator.text not in _LOGIC:
            test = self.bare_test.text
            self.source.doubt(
                self.bare_test.at,
                f"As in XPPAUT, this {test!r} is applied before the {operator.text!r} beside it. "
                f"If you mean otherwise, put each side of {test!r} in brackets.",
            )

    def operand(self, level: int) -> Formula:
        if level < _PRODUCTS:
            return self.chain(level + 1)
        prefixes: list[Token] = []
        while self.tokens.next.key in ("-", "+", "not"):
            if self.tokens.next.key == "not" and (prefixes or self.tokens.last.text in _TIGHT):
                raise self.source.mistake(
                    self.tokens.next.at,
                    f"XPPAUT can misread 'not' straight after {self.tokens.last}. "
                    "Put it in brackets, as in a*(not(x>1)).",
                )
            prefixes.append(self.tokens.take())
            self.check_depth(prefixes[-1], len(prefixes))
        found = self.primary() if level == _POWERS else self.chain(_POWERS)
        for prefix in reversed(prefixes):
            if prefix.text == "-":
                self.check_reading(prefix)
            if prefix.text != "+":
                found = Call(prefix, (found,))
        return found

    def primary(self) -> Formula:
        tokens, token = self.tokens, self.tokens.next
        self.bare_test = None
        if token.kind == "number":
            return Number(token, number(tokens))
        if token.text == "(":
            return self.bracketed(1, "(a+b)")[0]
        if token.kind != "name":
            raise self.missing()
        if token.key in _UNSUPPORTED:
            raise self.source.unsupported(token.at, *_UNSUPPORTED[token.key])
        tokens.take()
        if token.key == "i" and tokens.accept("'"):
            return Name(token._replace(text=INDEX))
        if token.key == "if":
            example = "if(x>1)then(a)else(b)"
            parts = self.bracketed(1, example)
            for word in "then", "else":
                tokens.expect(word, example)
                parts += self.bracketed(1, example)
            return Call(token, parts)
        if token.key == "sum":
            example = "sum(1,10)of(i')"
            ends = self.bracketed(2, example)
            tokens.expect("of", example)
            return Call(token, ends + self.bracketed(1, example))
        return Call(token, self.bracketed(None, "")) if tokens.next.text == "(" else Name(token)

    def bracketed(self, count: int | None, example: str) -> tuple[Formula, ...]:
        """Read `count` formulas in brackets, or any number of them."""
        tokens, opening = self.tokens, self.tokens.next
        tokens.expect("(", example)
        self.depth += 1
        self.check_depth(opening, self.depth)
        parts = [self.chain()]
        while len(parts) != count and tokens.accept(","):
            parts.append(self.chain())
        if tokens.next.text in ("", ";", "}"):
            raise self.source.mistake(opening.at, "This bracket is never closed. Add a ')'.")
        if tokens.next.text != ")":
            raise self.stray(")")
        if len(parts) < (count or 1):
            raise tokens.expected("','", example)
        tokens.take()
        self.depth -= 1
        self.bare_test = None
        return tuple(parts)

    def check_depth(self, token: Token, depth: int) -> None:
        if depth > limits.BRACKETS:
            raise self.source.mistake(
                token.at,
                f"This is nested beyond the limit of {limits.BRACKETS} levels. "
                "Give an inner part a name, on a line of its own.",
            )

    def missing(self) -> ValueError:
        """The error for a place where a value should be."""
        last, token = self.tokens.last, self.tokens.next
        fix = "Add one, or remove the sign."
        if token.kind == "end":
            fix = "Complete the formula. To continue it on the next line, end this one with '\\'."
        elif token.text in ("[", "{"):
            fix = _BRACKETS
        elif token.text in _LOGIC and token.text == last.text:
            fix = f"Write {token.text!r} once."
        elif token.text == "!":
            fix = "Write not(...)."
        return self.source.mistake(
            token.at, f"Expected a number or a name after {last}, but found {token}. {fix}"
        )

    def stray(self, wanted: str) -> ValueError:
        """The error for what follows a whole formula, and is no operator."""
        last, token = self.tokens.last, self.tokens.next
        if token.kind in ("name", "number") or token.text == "(":
            message = (
                f"An operator is missing between {last} and {token}. "
                f"To multiply, write {last.text}*{token.text}{'...)' * (token.text == '(')}."
            )
        elif token.kind == "end":
            message = f"The line ends too early. Add {wanted!r} and what belongs with it."
        else:
            message = f"{token} does not belong here. {_STRAY.get(token.text, 'Remove it.')}"
        return self.source.mistake(token.at, message)


_BRACKETS = (
    "Group terms with round brackets. Square ones hold a range such as [1..4], "
    "or an index such as [j], [j+1] or [j*2]."
)
_STRAY = {
    ")": "No bracket is open, so remove it or add a '(' earlier.",
    ",": "Write decimals with a point, as in 0.5, and give each equation its own line.",
    ";": "Remove it, and give each equation its own line.",
    "=": "Give each equation its own line. To compare two values, write '=='.",
    "'": "A formula cannot use a derivative. Give that rate a name, and use the name in both.",
    "%": "For a remainder write mod(a,b), and for a comment '#'.",
    "[": _BRACKETS,
    "]": _BRACKETS,
}

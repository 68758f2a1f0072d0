"""The table of scalar operations: one row says all that the library knows about each.

A row means what the JAX primitive of the same name means, at edge values too.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.compiler import elementary, signs

Rule = Callable[..., Any]


@dataclass(frozen=True)
class Operation:
    """`numpy` folds constants and `jax` replays; if `typed`, both also take the result's type.

    Machine code is, of these, the first that applies: `expand`, which rewrites it in other
    operations; the LLVM instruction for a `real`, `signed` or `unsigned` (or boolean) operand,
    where "@" marks an intrinsic; or the function `library` of C and of NVIDIA's libdevice.

    `series` gives a result's Taylor series from its arguments'. `slope` does so through the
    derivative, from the argument x, the result w and dx. An operation with neither is not smooth.
    `sign` gives the result's possible signs. `rounding` bounds its error in units of epsilon, from
    the result, the arguments and their bounds; by default, the derivatives do. `cost` is in
    additions. `symbolic` names its SymPy function, or is a rule that takes the module `sympy` and
    the arguments. An operation without one has no algebra.
    """

    numpy: Rule
    jax: Rule
    real: str | None = None
    signed: str | None = None
    unsigned: str | None = None
    library: str | None = None
    expand: Rule | None = None
    series: Rule | None = None
    slope: Rule | None = None
    sign: Rule = signs.unknown
    rounding: Rule | None = None
    symbolic: Rule | str | None = None
    cost: int = 100
    commutative: bool = False
    compares: bool = False
    typed: bool = False


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind == "f":
        return a / b
    return np.where(b == 0, ~np.zeros_like(a), (a - np.fmod(a, b)) // b)


def _remainder(a: Any, b: Any) -> Any:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b == 0, a, np.fmod(a, b))


def _shifted(function: Rule, kind: str, a: Any, b: Any) -> Any:
    """NumPy, like JAX, takes a shift by the width or more to its limit."""
    seen = f"{kind}{a.dtype.itemsize}"
    return function(a.astype(seen), b.astype(seen)).astype(a.dtype)


def _converted(a: Any, dtype: str) -> Any:
    if a.dtype.kind != "f" or np.dtype(dtype).kind not in "iu":
        return a.astype(dtype)
    low, high = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
    inside = np.where(a == a, a, 0).astype(dtype)
    return np.where(a >= a.dtype.type(high), high, np.where(a <= a.dtype.type(low), low, inside))


def _round_away(a: Any) -> Any:
    return np.trunc(a) + np.copysign(np.abs(a - np.trunc(a)) >= 0.5, a).astype(a.dtype)


def _special(name: str, a: Any) -> Any:
    from scipy import special  # Slow to import, and seldom needed.

    return getattr(special, name)(a)


def _fresh(out: Any, values: Any, sizes: Any) -> Any:
    return abs(out)


def _passed_on(out: Any, values: Any, sizes: Any) -> Any:
    return sum(sizes[1:], sizes[0])


def _of_chosen(out: Any, values: Any, sizes: Any) -> Any:
    return jnp.where(out == values[0], *sizes)


def _cases(sympy: Any, flag: Any, yes: Any, no: Any) -> Any:
    return sympy.Piecewise((yes, flag), (no, True))


def _bitwise(numpy: Rule, jax: Rule, instruction: str) -> Operation:
    name = instruction.capitalize()
    return Operation(numpy, jax, None, instruction, instruction, symbolic=name, commutative=True)


def _shift(numpy: Rule, kind: str, jax: Rule, instruction: str) -> Operation:
    expand = elementary.shift(f"unchecked_{instruction}")
    return Operation(partial(_shifted, numpy, kind), jax, expand=expand)


def _function(name: str, numpy: Rule, **more: Any) -> Operation:
    return Operation(numpy, getattr(lax, name), library=name, **{"symbolic": name, **more})


_comparison = partial(Operation, compares=True)
_step = partial(Operation, rounding=_fresh)
_extreme = partial(Operation, sign=signs.either, rounding=_of_chosen, commutative=True)

# fmt: off
OPERATIONS: dict[str, Operation] = {
    "add": Operation(np.add, lax.add, "fadd contract", "add", "add", commutative=True, cost=1,
                     symbolic="Add",
                     series=lambda a, b: a + b, sign=signs.of_sum, rounding=_passed_on),
    "sub": Operation(np.subtract, lax.sub, "fsub contract", "sub", "sub", cost=1,
                     symbolic=lambda s, a, b: a - b,
                     series=lambda a, b: a - b, sign=signs.of_difference, rounding=_passed_on),
    "mul": Operation(np.multiply, lax.mul, "fmul contract", "mul", "mul", commutative=True, cost=1,
                     series=lambda a, b: a * b, sign=signs.of_product, symbolic="Mul",
                     rounding=lambda w, x, e: e[0] * abs(x[1]) + e[1] * abs(x[0])),
    "div": Operation(_divide, lax.div, "fdiv", expand=elementary.quotient, cost=4,
                     series=lambda a, b: a / b, sign=signs.of_quotient,
                     symbolic=lambda s, a, b: a / b,
                     rounding=lambda w, x, e: (e[0] + e[1] * abs(w)) / abs(x[1])),
    "rem": Operation(_remainder, lax.rem, library="fmod", expand=elementary.remainder),
    "neg": Operation(np.negative, lax.neg, "fneg", cost=1, symbolic=lambda s, a: -a,
                     expand=lambda a: None if a.dtype.startswith("float") else 0 - a,
                     series=lambda a: -a, sign=signs.flipped, rounding=_passed_on),
    "abs": Operation(np.abs, lax.abs, "@fabs", expand=elementary.magnitude, rounding=_passed_on,
                     symbolic=lambda s, a: _cases(s, a >= 0, a, -a)),
    "max": _extreme(np.maximum, lax.max, expand=elementary.maximum,
                    symbolic=lambda s, a, b: _cases(s, a >= b, a, b)),
    "min": _extreme(np.minimum, lax.min, expand=elementary.minimum,
                    symbolic=lambda s, a, b: _cases(s, a <= b, a, b)),

    "floor": _step(np.floor, lax.floor, "@floor"),
    "ceil": _step(np.ceil, lax.ceil, "@ceil"),
    "round": _step(_round_away, lax.round, "@round"),
    "round_even": _step(np.rint, jnp.rint, "@roundeven"),

    "lt": _comparison(np.less, lax.lt, "fcmp olt", "icmp slt", "icmp ult", symbolic="Lt"),
    "le": _comparison(np.less_equal, lax.le, "fcmp ole", "icmp sle", "icmp ule", symbolic="Le"),
    "eq": _comparison(np.equal, lax.eq, "fcmp oeq", "icmp eq", "icmp eq", commutative=True,
                      symbolic="Eq"),
    "ne": _comparison(np.not_equal, lax.ne, "fcmp une", "icmp ne", "icmp ne", commutative=True,
                      symbolic="Ne"),
    "select": Operation(np.where, jnp.where, sign=signs.either, cost=1, symbolic=_cases,
                        series=lambda flag, yes, no: flag.choose(yes, no),
                        rounding=lambda w, x, e: jnp.where(x[0], e[1], e[2])),
    "convert": _step(_converted, lax.convert_element_type, typed=True),
    "bitcast": _step(lambda a, dtype: a.view(dtype), lax.bitcast_convert_type, typed=True),

    "and": _bitwise(np.bitwise_and, lax.bitwise_and, "and"),
    "or": _bitwise(np.bitwise_or, lax.bitwise_or, "or"),
    "xor": _bitwise(np.bitwise_xor, lax.bitwise_xor, "xor"),
    "not": Operation(np.invert, lax.bitwise_not, expand=lambda a: a.call("xor", ~a.like(0)),
                     symbolic="Not"),
    "shift_left": _shift(np.left_shift, "u", lax.shift_left, "shl"),
    "shift_right_logical": _shift(np.right_shift, "u", lax.shift_right_logical, "lshr"),
    "shift_right_arithmetic": _shift(np.right_shift, "i", lax.shift_right_arithmetic, "ashr"),

    "sqrt": Operation(np.sqrt, lax.sqrt, "@sqrt", cost=4, sign=signs.kept_unless_negative,
                      slope=lambda x, w, dx: dx / (w + w), symbolic="sqrt"),
    "exp": Operation(np.exp, lax.exp, expand=elementary.exp, cost=25, symbolic="exp",
                     slope=lambda x, w, dx: w * dx, sign=signs.positive),
    "log": Operation(np.log, lax.log, expand=elementary.log, cost=30, symbolic="log",
                     slope=lambda x, w, dx: dx / x),
    "pow": Operation(np.power, lax.pow, expand=elementary.power, cost=65, symbolic="Pow",
                     series=lambda a, b: a**b, sign=signs.of_power),
    "log2": Operation(np.log2, jnp.log2, library="log2", symbolic=lambda s, a: s.log(a, 2),
                      slope=lambda x, w, dx: dx / x * (1 / math.log(2))),
    "expm1": _function("expm1", np.expm1, slope=lambda x, w, dx: (w + 1) * dx, sign=signs.kept,
                       symbolic=lambda s, a: s.exp(a) - 1),
    "log1p": _function("log1p", np.log1p, slope=lambda x, w, dx: dx / (x + 1),
                       sign=signs.kept_unless_negative, symbolic=lambda s, a: s.log(1 + a)),
    "cbrt": _function("cbrt", np.cbrt, sign=signs.kept,
                      symbolic=lambda s, a: _cases(s, a >= 0, s.cbrt(a), -s.cbrt(-a))),
    "sin": _function("sin", np.sin, slope=lambda x, w, dx: x.through("cos") * dx),
    "cos": _function("cos", np.cos, slope=lambda x, w, dx: -x.through("sin") * dx),
    "tan": _function("tan", np.tan, slope=lambda x, w, dx: (w * w + 1) * dx),
    "sinh": _function("sinh", np.sinh, slope=lambda x, w, dx: x.through("cosh") * dx,
                      sign=signs.kept),
    "cosh": _function("cosh", np.cosh, slope=lambda x, w, dx: x.through("sinh") * dx),
    "tanh": _function("tanh", np.tanh, slope=lambda x, w, dx: (-(w * w) + 1) * dx,
                      sign=signs.kept),
    "asin": _function("asin", np.arcsin),
    "acos": _function("acos", np.arccos),
    "atan": _function("atan", np.arctan, slope=lambda x, w, dx: dx / (x * x + 1), sign=signs.kept),
    "atan2": _function("atan2", np.arctan2),
    "asinh": _function("asinh", np.arcsinh),
    "acosh": _function("acosh", np.arccosh),
    "atanh": _function("atanh", np.arctanh),
    "erf": _function("erf", partial(_special, "erf"),
                     slope=lambda x, w, dx: (-(x * x)).through("exp") * (2 / math.pi**0.5) * dx),
    "erfc": _function("erfc", partial(_special, "erfc")),
    "lgamma": _function("lgamma", lambda a: _special("gammaln", np.where(np.isinf(a), 0, a)),
                        symbolic="loggamma"),

    # Only in expansions, which have ruled out the cases that the processor leaves open.
    "unchecked_div": Operation(_divide, lax.div, None, "sdiv", "udiv"),
    "unchecked_rem": Operation(_remainder, lax.rem, None, "srem", "urem"),
    "unchecked_shl": Operation(np.left_shift, lax.shift_left, None, "shl", "shl"),
    "unchecked_lshr": Operation(partial(_shifted, np.right_shift, "u"), lax.shift_right_logical,
                                None, "lshr", "lshr"),
    "unchecked_ashr": Operation(partial(_shifted, np.right_shift, "i"), lax.shift_right_arithmetic,
                                None, "ashr", "ashr"),
}
# fmt: on


def computed(op: str, dtype: str, *args: Any) -> Any:
    """The result of `op`, of type `dtype`, on NumPy's numbers or arrays."""
    row = OPERATIONS[op]
    with np.errstate(all="ignore"):
        return np.asarray(row.numpy(*args, dtype) if row.typed else row.numpy(*args), dtype)[()]

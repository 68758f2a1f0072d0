"""What a text may do with `delay`, and where XPPAUT's reading of its history may surprise."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ensemble.text.formulas import Number
from ensemble.text.lexer import Token
from ensemble.text.program import Step, program
from ensemble.text.statements import Statements


def length_of(step: Step, varies: bool, typed: Token, found: Statements) -> float | str:
    """A delay as a Model takes it: a number, or the name of a parameter."""
    source = found.source
    if varies:
        raise source.unsupported(
            typed.at,
            "A delay that depends on time, a state or a noise",
            "Write a number or the name of a parameter, as in delay(x,tau).",
        )
    if step.operation == "constant":
        length: float | str = float(step.value)
        value = float(step.value)
    elif step.operation == "parameter":
        length = str(step.value)
        declared = found.declared[typed._replace(text=length).key].formula
        assert isinstance(declared, Number)
        value = declared.value
    else:
        raise source.unsupported(
            typed.at,
            "A delay that is a formula of parameters",
            "Give it a parameter of its own, as in delay(x,tau2) with 'par tau2=2'.",
        )
    if not 0 <= value < math.inf:
        raise source.mistake(
            typed.at,
            f"A delay must be finite and not negative, but this one is {value:g}. "
            "For x at the time t-2, write delay(x,2).",
        )
    return length


def check_alone(found: Statements, delay: Token, has_noise: bool) -> None:
    """Refuse what no analysis can honour beside a delay."""
    if has_noise or found.events:
        keyword = "wiener" if has_noise else "global"
        raise found.source.unsupported(
            delay.at,
            f"A delay together with {keyword!r}",
            f"Remove {keyword!r}, or approximate the delay by a chain of stages.",
        )


def doubt_zero_histories(
    found: Statements, delayed: Mapping[str, Token], starts: Mapping[str, float]
) -> None:
    for name, _ in found.starts:
        if name.key in delayed and name.key not in found.histories and starts[name.key]:
            start = f"{starts[name.key]:.12g}"
            found.source.doubt(
                name.at,
                f"As in XPPAUT, this sets only the start of {name}, and its history is 0. For a "
                f"constant history write {name.text}(0)={start}. If 0 is meant, write "
                f"{name.text}(0)=0 above this line.",
            )


def doubt_starts(
    found: Statements,
    steps: Sequence[Step],
    histories: Mapping[str, int],
    starts: Mapping[str, float],
    params: Mapping[str, float],
) -> None:
    """Warn where the number that begins a history is the start, but is not its value at 0."""
    last = {name.key: (name, value) for name, value in found.starts}
    values = {name: np.float64(value) for name, value in params.items()}
    for key, at in histories.items():
        name, value = last[key]
        if value.token != found.histories[key].token:  # A later line gives the start.
            continue
        with np.errstate(all="ignore"):
            meant = float(program(steps, at).evaluated(np, np.float64(0), None, values))
        if not math.isclose(meant, starts[key]):
            found.source.doubt(
                value.token.at,
                f"As in XPPAUT, {name} starts at {starts[key]:.12g}, although this history is "
                f"{meant:.12g} at t=0: only a number at the head of the formula counts as the "
                f"start. Give the start on a later line, as in 'init {name.text}={meant:.12g}'.",
            )

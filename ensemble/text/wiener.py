"""Split rates that hold white noises into their drift and the coefficient of each noise."""

from collections.abc import Callable, Mapping, Sequence

from ensemble.text import limits
from ensemble.text.lexer import Token
from ensemble.text.program import Step, needed
from ensemble.text.source import Source

Parts = dict[int | None, int]
"""The step for each noise's coefficient, and under None the rest. What is left out is zero."""


class Splitter:
    """`origins` has the place in the text of every step that depends on a noise."""

    def __init__(
        self,
        steps: Sequence[Step],
        origins: Mapping[int, Token],
        apply: Callable[..., int],
        constant: Callable[[float], int],
        source: Source,
    ) -> None:
        self.steps, self.origins, self.apply, self.source = steps, origins, apply, source
        self.zero, self.one = constant(0), constant(1)

    def split(self, rates: Sequence[int]) -> tuple[list[int], list[list[int]]]:
        """The drifts, and a row of coefficients for each: one for every noise that is used."""
        parts: dict[int, Parts] = {}
        size = 0
        for at in needed(self.steps, rates):
            given = [parts[i] for i in self.steps[at].inputs]
            parts[at] = self._parts(at, given) if at in self.origins else {None: at}
            if at in self.origins:
                size += len(parts[at])
                self._check_size(size, at)
        noises = sorted({key for rate in rates for key in parts[rate] if key is not None})
        if noises:
            self._check_size(len(rates) * len(noises), noises[-1])
        drifts = [parts[rate].get(None, self.zero) for rate in rates]
        return drifts, [[parts[rate].get(key, self.zero) for key in noises] for rate in rates]

    def _check_size(self, size: int, at: int) -> None:
        if size > limits.TERMS:
            raise self.source.mistake(
                self.origins[at].at,
                f"With a coefficient for each noise, the model is over the limit of "
                f"{limits.TERMS:,} terms. Write a model of this size as a JAX function.",
            )

    def _parts(self, at: int, given: list[Parts]) -> Parts:
        step = self.steps[at]
        name, inputs = step.operation, step.inputs
        noisy = [i in self.origins for i in inputs]
        match name:
            case "noise":
                return {at: self.one}
            case "negative":
                return {key: self.apply(name, part) for key, part in given[0].items()}
            case "+" | "-":
                return self._sum(name, *given)
            case "*" if not noisy[0]:
                return {key: self._product(inputs[0], part) for key, part in given[1].items()}
            case "*" if not noisy[1]:
                return {key: self._product(part, inputs[1]) for key, part in given[0].items()}
            case "/" if not noisy[1]:
                return {key: self.apply(name, part, inputs[1]) for key, part in given[0].items()}
            case "if" if not noisy[0]:
                branches = given[1:]
                return {
                    key: self.apply(name, inputs[0], *(one.get(key, self.zero) for one in branches))
                    for key in given[1] | given[2]
                }
        raise self.source.mistake(
            self.origins[at].at,
            f"A rate must be linear in white noise, so {self.origins[at]} has no meaning here. "
            "Add the noise times its amplitude, as in x'=-x+s*x*w. For a function of a random "
            "quantity, make that a state, as in z'=-z+w.",
        )

    def _sum(self, sign: str, left: Parts, right: Parts) -> Parts:
        total = dict(left)
        for key, part in right.items():
            if key in left:
                total[key] = self.apply(sign, left[key], part)
            else:
                total[key] = part if sign == "+" else self.apply("negative", part)
        return total

    def _product(self, a: int, b: int) -> int:
        return b if a == self.one else a if b == self.one else self.apply("*", a, b)

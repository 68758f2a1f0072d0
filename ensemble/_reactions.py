"""A model's reactions, and the equations of their mean field."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from ensemble._names import unknown

_Function = Callable[[Any, Any, Any], Any]


class Reaction(NamedTuple):
    """`changes` has an entry for each state."""

    name: str
    rate: _Function
    changes: tuple[int, ...]

    def described(self, states: Sequence[str]) -> str:
        pairs = zip(states, self.changes, strict=True)
        return (
            f"{self.name}: {', '.join(f'{name} {change:+d}' for name, change in pairs if change)}"
        )


def checked_reactions(given: Any, states: Sequence[str]) -> tuple[Reaction, ...]:
    example = f'{{"birth": (rate, {{"{states[0]}": 1}})}}'
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"reactions must be a dict such as {example}, not {given!r:.60}.")
    found = []
    for name, pair in given.items():
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (is_pair and callable(pair[0]) and isinstance(pair[1], Mapping)):
            raise TypeError(
                f"The reaction {name!r} must be a function rate(t, y, p) and a dict of the changes "
                f"that it makes, as in {example}, not {pair!r:.60}."
            )
        rate, changes = pair
        for state, change in changes.items():
            if state not in states:
                raise unknown(state, states, "state")
            if not (isinstance(change, Real) and float(change).is_integer()):
                raise ValueError(
                    f"The reaction {name!r} changes {state!r} by {change!r:.40}, but a count "
                    "changes by a whole number. Put any fraction into the rate."
                )
        if not any(changes.values()):
            raise ValueError(
                f"The reaction {name!r} changes no state. Give it a change, or drop it."
            )
        found.append(Reaction(str(name), rate, tuple(int(changes.get(x, 0)) for x in states)))
    return tuple(found)


def mean_field(
    rates: Sequence[_Function], changes: Sequence[Sequence[int]], t: Any, y: Any, p: Any
) -> list[Any]:
    """Each state's rate of change: the sum of the reactions' rates times their changes."""
    values = [rate(t, y, p) for rate in rates]
    return [
        sum(row[i] * values[j] for j, row in enumerate(changes) if row[i]) for i in range(len(y))
    ]

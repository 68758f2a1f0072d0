"""What to run: a model's equations, with named states and parameters."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ensemble._names import merged, unknown
from ensemble._reactions import Reaction, checked_reactions, mean_field
from ensemble.events import _Event

Equations = Callable[[Any, Any, Any], Any]
Interval = tuple[float, float]

_PAST = "(past)"
_ELEMENT = re.compile(r"(.+?)\s*\[\s*(-?\d+(?:\s*,\s*-?\d+)*)\s*\]")


class Parameters:
    """The `p` that equations receive: parameters as attributes, or by `p["name"]`."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise unknown(name, self.__dict__, "parameter")

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError("Read parameters by name, as in p.a, and not by position.")
        return getattr(self, name)


def numbers(name: str, value: Any) -> np.ndarray:
    """Return `value` as a new read-only array of finite floats, or say what is wrong with it."""
    try:
        if value is None or np.asarray(value).dtype.kind in "cmMUS":
            raise TypeError
        array = np.array(value, dtype=float)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{name!r} is being traced by JAX, and a plain number is needed here. "
            "To use jax.grad, jit or vmap, call one of ensemble.outcomes."
        ) from None
    except (TypeError, ValueError):
        raise ValueError(f"{name!r} must hold real numbers, but is {value!r:.60}.") from None
    if array.size == 0:
        raise ValueError(f"{name!r} is empty. Give it at least one value.")
    if not np.isfinite(array).all():
        bad = np.argwhere(~np.isfinite(array))[0]
        place = f"{name}[{','.join(map(str, bad))}]" if array.ndim else "it"
        raise ValueError(
            f"{name!r} must be finite, but {place} is {array[tuple(bad)]}. "
            "Remove or replace NaN and infinite values."
        )
    array.flags.writeable = False
    return array


def interval(name: str, value: Any) -> Interval:
    """Return `value` as a pair (low, high) with low below high."""
    pair = numbers(name, value)
    if pair.shape != (2,):
        raise ValueError(f"The range of {name!r} must be a pair (low, high), not {value!r:.60}.")
    if not pair[0] < pair[1]:
        raise ValueError(
            f"The range of {name!r}, ({pair[0]:g}, {pair[1]:g}), is empty. "
            "Give (low, high) with low below high."
        )
    return float(pair[0]), float(pair[1])


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A system of ordinary differential equations with named states and parameters.

    Args:
        rhs: `rhs(t, y, p)` returns one rate per state. `y` is a 1-D array, parameters are
            attributes of `p`, and mathematics comes from `jax.numpy`.
        states: each state's starting value, in the order of `y`.
        params: each parameter's value: a number or an array.
        nonnegative: `False` for states of either sign.
        bounds: `(low, high)` for any state, to limit or guide the search for equilibria.
        ranges: `(low, high)` for the names that the default map sweeps.
        name: what results and plots call the model.
        observables: derived quantities, each a function of `(t, y, p)`.
        descriptions: a few words on any name, used in labels.
        citation: where the model comes from.
        events: a list of `events.every`, `events.at` and `events.when`.
        noise: `noise(t, y, p)` gives g in the Ito equation dy = rhs dt + g dW: one amplitude for
            each state, each with a source of its own, or a (state, source) matrix. Only `risk`,
            and `simulate` with `replicates=`, use it.
        delays: constant delays, each a number or a parameter's name. The equations are then
            `rhs(t, y, p, past)`, where `past[k]` is the whole state at `t` minus the k-th delay.
        history: `history(t, p)` gives the state before the start; by default, the starting values.

    >>> def logistic(t, y, p):
    ...     return p.r * y * (1 - y / p.K)
    >>> model = Model(logistic, states={"N": 0.1}, params={"r": 1.0, "K": 5.0})
    >>> model.replace(K=8).params["K"]
    8.0
    """

    rhs: Callable[..., Any]
    states: Mapping[str, float]
    params: Mapping[str, Any]
    _: KW_ONLY
    nonnegative: bool = True
    bounds: Mapping[str, Interval] = None  # type: ignore[assignment]
    ranges: Mapping[str, Interval] = None  # type: ignore[assignment]
    name: str = None  # type: ignore[assignment]
    observables: Mapping[str, Equations] = None  # type: ignore[assignment]
    descriptions: Mapping[str, str] = None  # type: ignore[assignment]
    citation: str | None = None
    events: Sequence[_Event] = ()
    noise: Equations | None = None
    delays: Sequence[float | str] = ()
    history: Callable[[Any, Any], Any] | None = None
    _reactions: tuple[Reaction, ...] = ()
    # If `nonnegative` was inferred: whether that holds with every parameter in a given interval.
    _proof: Callable[[Mapping[str, Interval]], bool] | None = None

    def __post_init__(self) -> None:
        if not callable(self.rhs):
            raise TypeError(f"rhs must be a function rhs(t, y, p), not {self.rhs!r:.60}.")
        if self.noise is not None and not callable(self.noise):
            raise TypeError(f"noise must be a function noise(t, y, p), not {self.noise!r:.60}.")
        if self.noise is not None and self._reactions:
            raise ValueError("A model has either reactions or noise=, and not both. Drop one.")
        self._freeze("states", _start)
        self._freeze("params", _parameter)
        self._freeze("bounds", interval)
        self._freeze("ranges", interval)
        self._freeze("observables", _observable)
        self._freeze("descriptions", lambda name, text: str(text))
        default = getattr(self.rhs, "__name__", "model").replace("<lambda>", "model")
        object.__setattr__(self, "name", default if self.name is None else str(self.name))
        self._check_names()
        self._freeze_events()
        self._freeze_delays()
        self._check_values({**self.params, **self.states})

    @classmethod
    def from_reactions(
        cls,
        reactions: Mapping[str, tuple[Equations, Mapping[str, int]]],
        states: Mapping[str, float],
        params: Mapping[str, Any],
        **keywords: Any,
    ) -> "Model":
        """Build a model of whole individuals from its births, deaths and other reactions.

        Each reaction has a `rate(t, y, p)`, at which it happens in the whole population, and the
        changes that it makes to the counts. `risk`, and `simulate` with `replicates=`, draw the
        reactions one by one. Every other analysis uses their mean field, which is the `rhs`.
        The `keywords` are those of `Model`.

        >>> birth = lambda t, y, p: p.b * y[0], {"N": +1}
        >>> death = lambda t, y, p: p.d * y[0], {"N": -1}
        >>> model = Model.from_reactions({"b": birth, "d": death}, {"N": 10}, {"b": 3, "d": 1})
        >>> model.field(0, [10]).tolist()
        [20.0]
        """
        counts = cls(lambda t, y, p: y, states, params).states
        for name, value in counts.items():
            if not value.is_integer():
                raise ValueError(
                    f"The starting value of {name!r} is {value:g}, but reactions count "
                    "individuals. Give whole numbers."
                )
        found = checked_reactions(reactions, list(counts))
        rhs = partial(mean_field, [one.rate for one in found], [one.changes for one in found])
        return cls(rhs, states, params, **keywords, _reactions=found)

    def _freeze(self, group: str, convert: Callable[[str, Any], Any]) -> None:
        given = getattr(self, group)
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(k, str) and k for k in given):
            raise TypeError(f"{group} must be a dict with names as keys, not {given!r:.60}.")
        frozen = MappingProxyType({name: convert(name, value) for name, value in given.items()})
        object.__setattr__(self, group, frozen)

    def _check_names(self) -> None:
        if not self.states:
            raise ValueError('A model needs at least one state, as in states={"N": 1.0}.')
        kinds: dict[str, str] = {}
        for kind, group in (
            ("a state", self.states),
            ("a parameter", self.params),
            ("an observable", self.observables),
        ):
            for name in group:
                if kinds.setdefault(name, kind) != kind:
                    raise ValueError(f"{name!r} names both {kinds[name]} and {kind}. Rename one.")
        for name, (_, high) in self.bounds.items():
            if name not in self.states:
                raise unknown(name, self.states, "state")
            if self.nonnegative and high <= 0:
                raise ValueError(f"The bounds of {name!r} must reach above 0, but end at {high:g}.")
        for name in self.ranges:
            self._locate(name)
        for name in self.descriptions.keys() - kinds.keys():
            self._locate(name)

    def _freeze_events(self) -> None:
        given = [self.events] if isinstance(self.events, _Event) else self.events or ()
        if not isinstance(given, list | tuple) or not all(isinstance(e, _Event) for e in given):
            raise TypeError(
                "events must be a list of ensemble.events.every, at and when, "
                f"not {self.events!r:.60}."
            )
        object.__setattr__(self, "events", tuple(given))
        for name in (time for event in given for time in event.times if isinstance(time, str)):
            if name in self.states or self._locate(name).ndim:
                raise ValueError(
                    f"An event's time must be a parameter that is one number, and {name!r} is not. "
                    'For an array, name its elements, as in ["days[0]", "days[1]"].'
                )

    @property
    def _is_noisy(self) -> bool:
        return self.noise is not None or bool(self._reactions)

    def _freeze_delays(self) -> None:
        given = () if self.delays is None else self.delays
        listed = [given] if isinstance(given, str) or not np.iterable(given) else given
        object.__setattr__(self, "delays", tuple(map(self._checked_delay, listed)))
        if self.history is not None and not (callable(self.history) and self.delays):
            raise ValueError("history must be a function history(t, p), and needs delays= too.")

    def _checked_delay(self, delay: Any) -> float | str:
        if callable(delay) or (isinstance(delay, str) and delay in self.states):
            raise ValueError(
                "A delay that depends on the state or on time is not supported. Give each of "
                "delays as a number or as the name of a parameter."
            )
        if isinstance(delay, str):
            if self._locate(delay).ndim:
                raise ValueError(f'The delay {delay!r} is an array. Name an element: "{delay}[0]".')
            return str(delay)
        if (number := numbers("delays", delay)).ndim or number < 0:
            raise ValueError(f"A delay must be one number, and not negative, but is {delay!r:.40}.")
        return float(number)

    def _lags(self, member: Any) -> list[Any]:
        """Each delay's length, for one flat vector of values."""
        return [member[int(self._locate(x))] if isinstance(x, str) else x for x in self.delays]

    @cached_property
    def _without_delays(self) -> "Model":
        """The model in which the past is the present. It has the same equilibria."""
        rhs = partial(_at_once, self.rhs, len(self.delays))
        return replace(self, rhs=rhs, delays=(), history=None)

    @cached_property
    def _with_past_given(self) -> "Model":
        """The model whose last parameter is `past`, an array with a row for each delay."""
        past = np.tile(self._vector[: len(self.states)], (len(self.delays), 1))
        rhs, params = partial(_past_given, self.rhs), {**self.params, _PAST: past}
        return replace(self, rhs=rhs, params=params, delays=(), history=None, _proof=None)

    @cached_property
    def _periods(self) -> dict[int, str]:
        """The position and name of each parameter that is the period of an event."""
        periods = (event.times[0] for event in self.events if event.kind == "every")
        return {int(self._locate(name)): name for name in periods if isinstance(name, str)}

    def _check_values(self, values: Mapping[str, ArrayLike]) -> None:
        """Refuse values that the model cannot take. Each name may have many."""
        for name, given in values.items():
            self._check_limits(name, np.asarray(given))
        if self._may_turn_negative(values):
            spans = self._spans(values)
            shown = ", ".join(
                f"{name} = {low:g}" + f" to {high:g}" * (low < high)
                for name, (low, high) in spans.items()
                if name in values
            )
            raise ValueError(
                f"The states of {self.name!r} were inferred to be non-negative, but one may fall "
                f"below zero with {shown:.200}. Load the model with nonnegative=False for states "
                "of either sign, or with nonnegative=True if they are populations (in the "
                "command, --no-nonnegative or --nonnegative)."
            )

    def _spans(self, values: Mapping[str, ArrayLike]) -> dict[str, Interval]:
        """The least and the most of each parameter, among `values` or else in the model."""
        arrays = {name: np.asarray(values.get(name, own)) for name, own in self.params.items()}
        return {name: (float(a.min()), float(a.max())) for name, a in arrays.items()}

    def _may_turn_negative(self, values: Mapping[str, ArrayLike]) -> bool:
        """Whether non-negativity was inferred, and its proof fails somewhere among `values`."""
        if not self.nonnegative or self._proof is None:
            return False
        return not self._proof(self._spans(values))

    def _check_limits(self, name: str, values: np.ndarray) -> None:
        for position, period in self._periods.items():
            mine = self._locate(name) == position
            if mine.any() and (least := np.where(mine, values, np.inf).min()) <= 0:
                raise ValueError(
                    f"{period!r} is the period of an event, so it must be above 0, not {least:g}."
                )
        for delay in (x for x in self.delays if isinstance(x, str)):
            mine = self._locate(name) == self._locate(delay)
            if mine.any() and (least := np.where(mine, values, np.inf).min()) < 0:
                raise ValueError(
                    f"{delay!r} is a delay, so it cannot be negative, but is {least:g}. "
                    "Start its range at 0."
                )
        if self.nonnegative and name in self.states and values.min() < 0:
            raise ValueError(
                f"The starting value of {name!r} is negative ({values.min():g}) in a non-negative "
                "model. Start at 0 or above, or build the Model with nonnegative=False."
            )

    @cached_property
    def _positions(self) -> dict[str, np.ndarray]:
        """Where each name lies in `_vector`, in the shape of its value."""
        positions, used = {}, 0
        for name, value in {**self.states, **self.params}.items():
            positions[name] = used + np.arange(np.size(value)).reshape(np.shape(value))
            used += np.size(value)
        return positions

    @cached_property
    def _vector(self) -> np.ndarray:
        """Starting values, then parameters: the flat form in which kernels take a member."""
        values = [*self.states.values(), *self.params.values()]
        return numbers("values", np.concatenate([np.ravel(value) for value in values]))

    def _locate(self, name: str) -> np.ndarray:
        """Return the positions in `_vector` of a state, a parameter or an element `A[0,1]`."""
        if name in self._positions:
            return np.asarray(self._positions[name])
        element = _ELEMENT.fullmatch(str(name))
        if element is None or element[1] not in self._positions:
            raise unknown(name, self._positions, "state or parameter")
        whole = self._positions[element[1]]
        try:
            return np.asarray(whole[tuple(int(i) for i in element[2].split(","))])
        except IndexError:
            raise ValueError(
                f"{name!r} is outside {element[1]!r}, which has shape {whole.shape}. "
                "Indices start at 0."
            ) from None

    def _elements(self, name: str) -> dict[str, int]:
        """The position of each number under `name`, with an array's spelt out as `A[0,1]`."""
        return {
            f"{name}[{','.join(map(str, index))}]" if index else name: int(at)
            for index, at in np.ndenumerate(self._locate(name))
        }

    def _named(self, vector: Any) -> dict[str, Any]:
        """Split a flat vector into named values."""
        return {
            name: vector[int(at.flat[0]) : int(at.flat[-1]) + 1].reshape(at.shape)
            for name, at in self._positions.items()
        }

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> "Model":
        """Return a copy with other parameters or starting values; nothing is compiled again.

        >>> decay = Model(lambda t, y, p: p.A @ y, {"x": 1, "y": 1}, {"A": [[-1, 0], [0, -2]]})
        >>> decay.replace({"A[0,1]": 0.5}, x=3).params["A"].tolist()
        [[-1.0, 0.5], [0.0, -2.0]]
        """
        vector = self._vector.copy()
        for name, value in merged(values, named).items():
            at, array = self._locate(name), numbers(name, value)
            if array.shape != at.shape:
                raise ValueError(
                    f"{name!r} has shape {at.shape}, but its new value has shape {array.shape}. "
                    "To try several values, sweep them with ensemble.grid."
                )
            vector[at] = array
        new = self._named(vector)
        return replace(
            self,
            states={name: new[name] for name in self.states},
            params={name: new[name] for name in self.params},
        )

    def field(self, t: Any, y: Any) -> jax.Array:
        """Evaluate the rates at the model's own parameters. Any delayed state is taken to be `y`.

        >>> Model(lambda t, y, p: -p.k * y, {"x": 1}, {"k": 2}).field(0, [3]).tolist()
        [-6.0]
        """
        if self.delays:
            return self._without_delays.field(t, y)
        p = Parameters({name: jnp.asarray(value) for name, value in self.params.items()})
        return jnp.asarray(self.rhs(t, jnp.asarray(y, float), p), float).reshape(len(self.states))

    def to_latex(self) -> str:
        r"""Return the equations as an `aligned` environment, with nothing multiplied out.

        >>> print(Model(lambda t, y, p: -p.mu1 * y, {"x": 1}, {"mu1": 2}).to_latex())
        \begin{aligned}
        \frac{dx}{dt} &= -\mu_{1} x
        \end{aligned}
        """
        from ensemble.algebra.equations import to_latex  # A later layer, so only on request.

        return to_latex(self)

    def _repr_latex_(self) -> str | None:
        from ensemble.algebra.equations import display

        return display(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # Read-only mappings cannot be pickled, and workers of a cluster need the model.
        given = {item.name: getattr(self, item.name) for item in fields(self)}
        return _rebuild, ({k: dict(v) if isinstance(v, Mapping) else v for k, v in given.items()},)

    def __repr__(self) -> str:
        signs = "non-negative states" if self.nonnegative else "states of either sign"
        lines = [f"Model {self.name!r} ({signs})"]
        width = max(map(len, [*self.states, *self.params, *self.observables]))
        for title, group in (
            ("states", self.states),
            ("parameters", self.params),
            ("observables", self.observables),
        ):
            lines += [f"  {title}"] if group else []
            for name, value in group.items():
                note = self.descriptions.get(name, "")
                lines.append(f"    {name:<{width}} {_shown(value):<10} {note}".rstrip())
        shown = (f"    {one.described(list(self.states))}" for one in self._reactions)
        lines += ["  reactions", *shown] if self._reactions else []
        lines += ["  with noise"] if self.noise else []
        lines += [f"  delays: {', '.join(map(str, self.delays))}"] if self.delays else []
        lines += ["  events", *(f"    {event!r}" for event in self.events)] if self.events else []
        if self.ranges:
            spans = (f"{name} {low:g} to {high:g}" for name, (low, high) in self.ranges.items())
            lines.append(f"  default map: {', '.join(spans)}")
        return "\n".join(lines + ([f"  {self.citation}"] if self.citation else []))


def _at_once(rhs: Callable[..., Any], count: int, t: Any, y: Any, p: Any) -> Any:
    return rhs(t, y, p, jnp.stack([y] * count))


def _past_given(rhs: Callable[..., Any], t: Any, y: Any, p: Any) -> Any:
    return rhs(t, y, p, p[_PAST])


def _rebuild(arguments: dict[str, Any]) -> Model:
    return Model(**arguments)


def _shown(value: Any) -> str:
    if callable(value):
        return ""
    return f"= {value:g}" if np.ndim(value) == 0 else f"= array of shape {value.shape}"


def _parameter(name: str, value: Any) -> Any:
    array = numbers(name, value)
    return array if array.ndim else float(array)


def _start(name: str, value: Any) -> float:
    array = numbers(name, value)
    if array.ndim:
        raise ValueError(
            f"The starting value of {name!r} must be one number. Give each state its own name."
        )
    return float(array)


def _observable(name: str, function: Any) -> Any:
    if not callable(function):
        raise TypeError(f"The observable {name!r} must be a function of (t, y, p).")
    return function

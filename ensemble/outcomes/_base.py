"""What every outcome is, and how it names the quantities that it measures."""

import copy
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from ensemble._names import unknown
from ensemble.codes import Status
from ensemble.compiler.precision import precision, real
from ensemble.compiler.traced import combined
from ensemble.kernels.delayed_field import integrated_field
from ensemble.kernels.field import Field, field_of
from ensemble.kernels.switching.observing import mixed
from ensemble.kernels.tracing import trace
from ensemble.model import Model
from ensemble.numerics.blocks import Member, part, replaced, vector
from ensemble.outcomes._recipes import Measure, Recipe, called
from ensemble.space import checked

Arguments = ParamSpec("Arguments")


class Outcome:
    """A number or array computed from a model's values, as a pure JAX function.

    `function` receives a dict of every starting value and parameter: the model's own, merged
    with those that the outcome is called with. It may call other outcomes with that dict.

    >>> model = Model(lambda t, y, p: y * (p.r - p.E - y), {"N": 1.0}, {"r": 1.0, "E": 0.2})
    >>> catch = Outcome(model, lambda v: v["E"] * (v["r"] - v["E"]))
    >>> float(catch({"E": 0.5}))
    0.25
    """

    def __init__(self, model: Model, function: Callable[[dict[str, Any]], Any]) -> None:
        checked(model, None)
        if not callable(function):
            raise TypeError(
                f"An Outcome needs a function of a dict of values, not {function!r:.60}."
            )
        self.model, self._function = model, function
        self._name = getattr(function, "__name__", "<lambda>").replace("<lambda>", "outcome")

    def __call__(self, values: Mapping[str, Any] | None = None) -> Array:
        """Return the outcome, with `values` in place of the model's own."""
        if not isinstance(values, Mapping | None):
            raise TypeError(f'Call an outcome with a dict, as in {{"m": 0.2}}, not {values!r:.60}.')
        member, plain = self._own_member(), {}
        for name, value in (values or {}).items():
            at, array = self.model._locate(name), jnp.asarray(value, float)
            if array.shape != at.shape:
                raise ValueError(
                    f"{name!r} has shape {at.shape}, but is given a value of shape {array.shape}. "
                    "For many values, use jax.vmap or ensemble.evaluate."
                )
            if not isinstance(array, jax.core.Tracer):
                plain[name] = np.asarray(array)
            member = replaced(member, at.ravel().tolist(), array.ravel() if at.ndim else array)
        self.model._check_values(plain)
        return self._value(member)

    def _own_member(self) -> Member:
        """The model's values, with one entry for each name."""
        own = self.model._vector.astype(jnp.result_type(float))
        return tuple(own[at.ravel() if at.ndim else at] for at in self.model._positions.values())

    def _value(self, member: Member) -> Array:
        named = {}
        for name, at in self.model._positions.items():
            entries = part(member, int(at.flat[0]), int(at.flat[-1]) + 1)
            named[name] = jnp.reshape(vector(entries) if at.ndim else entries[0], at.shape)
        return jnp.asarray(self._function(named), float)

    def _recipe(self) -> Recipe:
        def compute(member: Member, attempt: int) -> tuple[Array, Array]:
            value = self._value(member)
            return value, jnp.where(jnp.isfinite(value).all(), Status.OK, Status.NOT_FINITE)

        what = f"The function of the outcome {self._name!r}"
        traced = trace(self._value, what, tuple(real(*x.shape) for x in self._own_member()))
        states, shape = list(self.model.states), traced.structure.shape
        coords: dict[str, Any] = {f"output_{i}": np.arange(size) for i, size in enumerate(shape)}
        coords = {"state": states} if shape == (len(states),) else coords
        record = {"outcome": self._name}
        return Recipe(traced.digest, traced.identity, compute, coords, record, len(states))

    def __repr__(self) -> str:
        return f"<outcome {self._name} of {self.model.name!r}>"


class BuiltIn(Outcome):
    """An outcome whose kernel reports a status.

    `structure` holds all else that shapes its code, and `settings` the options that `record`
    lacks. `reads()` gives any more of the user's functions that it runs.
    The other arguments are `Recipe`'s.
    """

    _make: "partial[BuiltIn]"

    def __init__(
        self,
        model: Model,
        compute: Callable[[Member, int], tuple[Array, Array]],
        structure: Any,
        record: Mapping[str, Any],
        coords: Mapping[str, Any],
        retried: tuple[tuple[int, ...], ...],
        settings: Any = None,
        reads: Callable[[], list[Field]] = list,
        **more: Any,
    ) -> None:
        self.model, self._state, self._reads = model, record.get("state"), reads
        self._name = record["outcome"] + (f" of {self._state}" if self._state else "")
        fields = self._fields()
        described = json.dumps([record, settings, [list(labels) for labels in coords.values()]])
        digest = combined(repr(structure), described)
        identity = combined(*(field.identity for field in fields), described)
        recipe = Recipe(
            digest, identity, compute, coords, record, len(model.states), retried, **more
        )
        self._latest = {precision().bits: (fields, recipe)}

    def _fields(self) -> list[Field]:
        """The user's code that this outcome runs, as it stands now."""
        observed = [self._state] if self._state in self.model.observables else []
        return [
            integrated_field(self.model),
            *(field_of(self.model, name) for name in observed),
            *self._reads(),
        ]

    def _value(self, member: Member) -> Array:
        stand_in, level = _STAND_IN.get()
        if stand_in is not None and level == get_opaque_trace_state():
            return stand_in(self, member)
        return self._solved(member)

    def _solved(self, member: Member) -> Array:
        recipe = self._recipe()
        return called(Measure(recipe), tuple(map(jnp.asarray, member))).reshape(recipe.shape)

    def _recipe(self) -> Recipe:
        """For the precision in force, and any constant that the equations read and has changed."""
        bits = precision().bits
        if bits not in self._latest or self._latest[bits][0] != self._fields():
            self._latest[bits] = self._make()._latest[bits]
        return self._latest[bits][1]


StandIn = Callable[[BuiltIn, Member], Array]
_STAND_IN: ContextVar[tuple[StandIn | None, Any]] = ContextVar("stand_in", default=(None, None))


@contextmanager
def standing_in(stand_in: StandIn) -> Iterator[None]:
    """Answer calls of built-in outcomes with `stand_in`, to look into a user's function.

    Calls under a further `jit`, `vmap` or `grad` are left alone: their values must not escape,
    and JAX may keep their trace.
    """
    token = _STAND_IN.set((stand_in, get_opaque_trace_state()))
    try:
        yield
    finally:
        _STAND_IN.reset(token)


def remade(make: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """Let a `BuiltIn` be made again, in another precision or from changed equations."""

    @wraps(make)
    def remembering(*args: Arguments.args, **named: Arguments.kwargs) -> Outcome:
        outcome: Any = make(*args, **named)
        outcome._make = partial(
            remembering, *map(_own, args), **{name: _own(x) for name, x in named.items()}
        )
        return outcome

    return remembering


def _own(argument: Any) -> Any:
    """A copy of what the caller might edit later."""
    is_data = isinstance(argument, list | tuple | dict) or hasattr(argument, "__array__")
    return copy.deepcopy(argument) if is_data else argument


@dataclass(frozen=True)
class Measured:
    """`measured(t, y, theta)` gives every state, or one state or observable, as a 1-D array."""

    index: int | None
    observable: Field | None

    def __call__(self, t: Any, y: Array, theta: Array) -> Array:
        if self.observable is not None:
            return self.observable(t, y, theta)
        return y if self.index is None else y[self.index : self.index + 1]

    def along(self, field: Field) -> "Measured":
        """The same for points of a solution of `field`, which may be sliding along a switch."""
        return (
            self
            if self.observable is None or field.delays
            else Measured(None, mixed(field, self.observable))
        )

    @property
    def single(self) -> bool:
        return self.index is not None or self.observable is not None

    def shaped(self, values: Array) -> Array:
        """Drop the last axis, if one name was asked for."""
        return values[..., 0] if self.single else values

    def coords(self, model: Model) -> dict[str, Any]:
        return {} if self.single else {"state": list(model.states)}


def measured(model: Model, state: str | None) -> Measured:
    """What `state=` names."""
    checked(model, None)
    states = list(model.states)
    if state is None or state in states:
        return Measured(None if state is None else states.index(state), None)
    if not isinstance(state, str) or state not in model.observables:
        raise unknown(state, [*states, *model.observables], "state or observable")
    return Measured(None, field_of(model, state))

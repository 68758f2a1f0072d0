"""Loops and output buffers that stay cheap when many members run side by side.

Everything here is ordinary JAX. The compiler also recognises these constructs, and uses them to
refill finished lanes and to write rows in place.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Carry = TypeVar("Carry")

# Under vmap, one truth value for the whole batch; so a loop that tests it copies no buffer.
any_lane_p = Primitive("any_lane")
any_lane_p.def_impl(lambda flag, refill: jnp.any(flag))
any_lane_p.def_abstract_eval(lambda flag, refill: flag.update(shape=()))
batching.primitive_batchers[any_lane_p] = lambda args, axes, refill: (
    any_lane_p.bind(*args, refill=refill),
    None,
)
mlir.register_lowering(
    any_lane_p, mlir.lower_fun(lambda flag, refill: jnp.any(flag), multiple_results=False)
)


def choose(flag: Any, new: Carry, old: Carry) -> Carry:
    """`jnp.where` on every leaf."""
    chosen: Carry = jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), new, old)
    return chosen


def recording_loop(
    going: Callable[[Carry], Array],
    step: Callable[[Carry, Any, Array], tuple[Carry, Any]],
    carry: Carry,
    buffers: Any,
    *,
    refill: bool = False,
) -> tuple[Carry, Any]:
    """Repeat `step(carry, buffers, live)` while `going(carry)`.

    `step` may also be called for a finished member. `live` is then false, the new carry is
    dropped, and `step` must record nothing. `refill` marks a long loop whose length varies by
    member, so that the compiler hands a finished member's lane to the next.
    """

    def masked(state: tuple[Carry, Any]) -> tuple[Carry, Any]:
        live = ensemble_live(going(state[0]))
        new, buffers = step(*state, live)
        return choose(live, new, state[0]), buffers

    def test(state: tuple[Carry, Any]) -> Any:
        return any_lane_p.bind(going(state[0]), refill=refill)

    return lax.while_loop(test, masked, (carry, buffers))


def loop(
    going: Callable[[Carry], Array],
    step: Callable[[Carry], Carry],
    carry: Carry,
    *,
    refill: bool = False,
) -> Carry:
    """`recording_loop` with nothing to record."""
    return recording_loop(going, lambda c, *_: (step(c), None), carry, None, refill=refill)[0]


def when(flag: Any, compute: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`compute()` if `flag`, else `otherwise`. Costs nothing if no member of a batch needs it."""
    start = (jnp.asarray(flag), otherwise)
    return loop(lambda c: c[0], lambda _: (jnp.asarray(False), compute()), start)[1]


def pick(table: Array, index: Array) -> Array:
    """`table[index]`, with the index clipped to the table."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


# The scalar translator finds the next five functions by name.
@jax.jit
def ensemble_whole(array: Array) -> Array:
    """Return `array`, and leave the kernel that holds it to XLA, with no warning."""
    return array


@jax.jit
def ensemble_live(flag: Array) -> Array:
    return flag


@partial(jax.jit, static_argnums=(0, 1, 2))
def ensemble_blank(rows: int, width: int, dtype: Any) -> Array:
    """A buffer of NaN, to be filled by `record`."""
    return jnp.full((rows, width), jnp.nan, dtype)


@jax.jit
def ensemble_record(buffer: Array, index: Array, wanted: Array, row: Array) -> Array:
    """Write `row` at `index`, if `wanted` and the buffer has such a row."""
    return buffer.at[jnp.where(wanted, index, len(buffer))].set(row, mode="drop")


@jax.jit
def ensemble_recall(buffer: Array, index: Array) -> Array:
    """The row at `index`, which is clipped to the buffer."""
    return pick(buffer, index)


blank, record, recall = ensemble_blank, ensemble_record, ensemble_recall
keep_whole = ensemble_whole

"""A model with its noise, as kernels see it."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from ensemble.compiler.cache import memoized
from ensemble.compiler.precision import real
from ensemble.kernels.field import Field, field_of, function_of, make_field, rates_of
from ensemble.model import Model


@dataclass(frozen=True)
class Process:
    """`field` gives the deterministic rates, and then an array of `shape`, flattened.

    That holds the amplitudes of the noise; or, if there are `changes`, which have a row for each
    reaction, the reactions' rates. As one field, they have one set of switches.
    """

    field: Field
    shape: tuple[int, ...]
    changes: tuple[tuple[int, ...], ...] = ()

    def split(self, terms: Array) -> tuple[Array, Array]:
        """The two parts of what `field` gives, or of its Jacobian."""
        n = self.field.n
        return terms[:n], terms[n:].reshape(*self.shape, *terms.shape[1:])


def process_of(model: Model) -> Process:
    drift, n = field_of(model), len(model.states)
    if model._reactions:
        changes = tuple(reaction.changes for reaction in model._reactions)
        return Process(_together(drift, rates_of(model)), (len(changes),), changes)
    if model.noise is None:
        raise ValueError(
            f"The model {model.name!r} has no noise, so all its replicates would be the same. Give "
            "the Model noise=, or build it with Model.from_reactions; or leave replicates= out."
        )
    noise = function_of(model, model.noise, f"The noise of {model.name!r}", None)
    shape = jax.eval_shape(noise, real(), real(n), real(drift.n_parameters)).shape
    shape = shape or (1,) * (n == 1)
    if shape[:1] != (n,) or len(shape) > 2 or 0 in shape:
        raise ValueError(
            f"The noise of {model.name!r} has the shape {shape}, but must have one amplitude for "
            f"each of its {n} states, or be a matrix of {n} rows with a column for each source."
        )
    return Process(_together(drift, (noise,)), shape)


@memoized
def _together(drift: Field, parts: tuple[Field, ...]) -> Field:
    def terms(t: Array, y: Array, theta: Array) -> Array:
        return jnp.concatenate([part(t, y, theta).ravel() for part in (drift, *parts)])

    return make_field(terms, drift.n, drift.n_parameters, drift.nonnegative, "", drift.events)

"""What continuation needs of a model with delays, whose equilibria are those without them."""

import jax.numpy as jnp
import numpy as np

from ensemble.compiler.engine import Engine
from ensemble.compiler.precision import precision
from ensemble.kernels.delayed_field import integrated_field
from ensemble.kernels.field import field_of
from ensemble.kernels.roots.laws import Laws, rates_at
from ensemble.model import Model
from ensemble.numerics.half_plane import roots_beyond
from ensemble.space import Space

MOST_ROOTS = 96  # Each Hopf point on a branch takes two.
_DEPTH = 0.25  # A root that decays by more e-foldings than this in a delay is far from crossing.
_REAL = 1e-7  # Rounding splits a double real root by up to this share of the rates.


def undelayed(model: Model) -> Model:
    return model._without_delays if model.delays else model


def left_out(model: Model) -> dict[str, str]:
    """The attribute that says what a result lacks."""
    lacking = "not computed: first Lyapunov coefficients, cycles and points of codimension two"
    return {"delays": lacking} if model.delays else {}


def check_totals(model: Model, space: Space, laws: Laws, analysis: str) -> None:
    """Refuse a total that is conserved only if the past is the present."""
    if not laws.dependent or not model.delays:
        return
    if model.history is not None:
        raise ValueError(
            f"The model {model.name!r} conserves a total, which {analysis} takes from its start "
            "and not from its history. Leave out history=, which changes no stability."
        )
    delayed = integrated_field(model)
    field, random = field_of(undelayed(model)), np.random.default_rng(0)
    for member in space._examples(model):
        start, theta = np.abs(member[: field.n]), member[field.n :]
        scale = np.where(start > 0, start, start.max() or 1)
        y, *past = scale * random.uniform(0.2, 2, (1 + len(model.delays), field.n))
        rates = rates_at(delayed, np.zeros(1), y[None], np.hstack([theta, *past])[None])
        terms = np.asarray(laws.matrix(field, jnp.asarray(theta), jnp.asarray(scale))) * rates
        if (np.abs(terms.sum(1)) > precision().eps ** 0.5 * np.abs(rates).max()).any():
            raise ValueError(
                f"A total of the states of {model.name!r} is conserved only without the delays, "
                f"so its equilibria depend on the history, and {analysis} cannot follow them. "
                "Leave out a state that the others determine, or use simulate."
            )


def leading_roots(
    jacobian: np.ndarray, past: np.ndarray, lags: np.ndarray, engine: Engine
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's characteristic roots from the right, and the size of their terms.

    `jacobian` is that of the model without delays, and `past` has those by each past state.
    A root that is far from crossing is replaced by a negative floor. Rows in doubt are NaN.
    """
    matrices = np.concatenate([(jacobian - past.sum(1))[:, None], past], axis=1)
    rate = 1 + np.abs(np.einsum("pkii->pki", matrices)).sum(1).max(1)
    floor = -_DEPTH / np.maximum(lags.max(1), 1 / rate)
    roots, size = roots_beyond(matrices, lags, floor, MOST_ROOTS)
    if np.isnan(roots).any():
        engine.say(
            "At some equilibria the roots of the characteristic equation could not be confirmed, "
            "as when a delay is very long for the model's rates. Bifurcations there are missing, "
            "and branch_stable is false. Narrow the range."
        )
    return np.where(np.abs(roots.imag) > _REAL, roots, roots.real), size

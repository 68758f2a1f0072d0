"""The field that integrates a model, whether it has delays or not."""

from functools import partial
from typing import Any

from ensemble.kernels.delays import Delays
from ensemble.kernels.field import Field, field_of, function_of, with_delays
from ensemble.kernels.switching.piecewise import piecewise
from ensemble.model import Model


def integrated_field(model: Model) -> Field:
    """With delays, its parameters end with the past. The stepper adds that to a member."""
    if not model.delays:
        return field_of(model)
    if model.events:
        raise ValueError(
            f"The model {model.name!r} has both delays and events, which no analysis can honour. "
            "Write a cull as a brief season of mortality, with jnp.where."
        )
    n, given, history = len(model.states), model._with_past_given, None
    field = field_of(given)
    if model.history is not None:
        history = function_of(model, partial(_before, model.history), "The history", n)
    lengths = tuple(int(model._locate(x)) - n if isinstance(x, str) else x for x in model.delays)
    switches = piecewise(field_of(model._without_delays))
    abrupt = switches is not None and not switches.traits.continuous.all()
    delays = Delays(model._vector.size - n, n, lengths, history, abrupt)
    return with_delays(field, delays)


def _before(history: Any, t: Any, y: Any, p: Any) -> Any:
    return history(t, p)

"""Trace a user's function once, with clear errors for what JAX cannot follow, or gets wrong."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ensemble.compiler import Traced, cache
from ensemble.compiler.bounds import stray_index
from ensemble.compiler.notices import warn
from ensemble.compiler.snapshot import snapshot
from ensemble.kernels import mistakes
from ensemble.model import Equations, Model, Parameters

# Two draws of a coin agree half the time, so a function that could draw is traced many times.
_MOST_RETRACES, _RETRACING_SECONDS = 30, 0.25

_ADVICE: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "uses a Python `if`, `max`, `min`, `and` or `or` on a state, a parameter or t. Write "
        "jnp.where(x > 0, a, b), jnp.maximum(a, b), jnp.minimum(a, b), & or | (jax.numpy) instead."
    ),
    jax.errors.TracerArrayConversionError: (
        "uses numpy on a state, a parameter or t. Use jax.numpy instead: jnp.exp for np.exp, "
        "jnp.array for np.array."
    ),
    jax.errors.TracerIntegerConversionError: (
        "uses a state or a parameter as a Python integer. Keep counts and indices out of "
        "params, or compute them with jax.numpy (jnp)."
    ),
    jax.errors.ConcretizationTypeError: (
        "uses math, float() or a numpy array's element on a state, a parameter or t. Use jax.numpy "
        "instead: jnp.exp for math.exp, and return jnp.array([...])."
    ),
}


def trace(function: Callable[..., Any], what: str, *shapes: Any) -> Traced:
    """Trace afresh, so that a constant changed since the last call is seen.

    `what` names a user's function in errors. Without it, the function is ours and is trusted.
    """
    traced = _traced(function, what, *shapes)
    if what and traced.function is not None:
        cache.remembered(("checked", traced.outline), lambda: _check(traced, function, what))
    return traced


def _check(traced: Traced, function: Callable[..., Any], what: str) -> None:
    if traced.function and (stray := stray_index(traced.function)):
        message = (
            f"{what} uses the index {stray.position} on an array of length {stray.length}. Indices "
            f"count from 0, so the last is {stray.length - 1}: the first state is y[0], and not "
            'y[1] as in R. If it is meant, say so with mode="clip", or mask it with jnp.where.'
        )
        if stray.certain:
            raise ValueError(message)
        warn(message)
    for message in mistakes.powers_of_integers(getattr(function, "written", function), what):
        warn(message)
    if _varies(traced, function, what):
        raise ValueError(
            f"{what} gives other equations each time it is called, as it does if it draws random "
            "numbers with numpy or random. One draw would be frozen for all times and members. "
            "For noise, draw it outside: sweep a parameter over the draws with ensemble.table, or "
            "read a path that was drawn beforehand with jnp.interp(t, times, path)."
        )


def _varies(traced: Traced, function: Callable[..., Any], what: str) -> bool:
    if snapshot(getattr(function, "written", function)) is not None:
        return False
    deadline = time.monotonic() + _RETRACING_SECONDS
    for _ in range(_MOST_RETRACES):
        if _traced(function, what, *traced.shapes).outline != traced.outline:
            return True
        if time.monotonic() > deadline:
            break
    return False


def _traced(function: Callable[..., Any], what: str, *shapes: Any) -> Traced:
    try:
        return Traced(function, *shapes)
    except Exception as error:
        for cause in (error, error.__cause__, error.__context__):
            for kind, advice in _ADVICE.items():
                if isinstance(cause, kind):
                    raise TypeError(f"{what} {advice}") from error
        if isinstance(error, ValueError) and "values to unpack" in str(error):
            raise ValueError(
                f"{what} does not unpack one value for each state: {error}."
            ) from error
        if what and (clearer := mistakes.explained(error, what)):
            raise clearer from error
        raise


def flat(model: Model, function: Equations, what: str, length: int | None) -> Equations:
    """Turn `function(t, y, p)` into one of a flat parameter vector, giving `length` floats.

    With no `length`, its result keeps its shape.
    """
    for message in mistakes.shadowed_parameters(function, what, model):
        warn(message)

    def call(t: Any, y: Any, theta: Any) -> Any:
        try:
            out = function(t, y, _parameters(model, theta))
        except (NameError, ValueError) as error:  # These need the model's names to explain.
            if clearer := mistakes.explained(error, what, model):
                raise clearer from error
            raise
        if out is None or isinstance(out, dict):
            raise TypeError(f"{what} must return an array, a list or a tuple, not {out!r:.40}.")
        parts = [
            part if isinstance(part, jax.Array) else jnp.asarray(part)
            for part in (out if isinstance(out, list | tuple) else [out])
        ]
        if any(part.dtype.kind == "c" for part in parts):
            raise TypeError(f"{what} returns complex numbers. Give each part its own state.")
        if length is None:
            if len({part.shape for part in parts}) != 1:
                raise ValueError(f"{what} returns rows of different shapes. Give all one length.")
            return (jnp.stack(parts) if isinstance(out, list | tuple) else parts[0]).astype(y.dtype)
        if (size := sum(part.size for part in parts)) != length:
            need = f"one for each of its {length} states ({', '.join(model.states)})"
            raise ValueError(
                f"{what} returns an array of length {size}, but must return "
                f"{need if length > 1 or function is model.rhs else 'one number'}."
            )
        rows = [lax.reshape(lax.convert_element_type(p, y.dtype), (p.size,)) for p in parts]
        return lax.concatenate(rows, 0)

    call.written = function  # type: ignore[attr-defined]
    return call


def _parameters(model: Model, theta: Any) -> Parameters:
    """In few operations of `lax`, since every call of an analysis traces the equations again."""
    shapes = [np.shape(value) for value in model.params.values()]
    parts = lax.split(theta, [math.prod(shape) for shape in shapes]) if shapes else []
    return Parameters(dict(zip(model.params, map(lax.reshape, parts, shapes), strict=True)))

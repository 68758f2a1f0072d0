"""Tell that a function is unchanged without tracing it, which costs more than a small ensemble."""

import contextlib
import dis
import hashlib
import itertools
from collections.abc import Hashable
from functools import lru_cache, partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from ensemble.compiler import cache

_MODULES = frozenset({"jax", "jax.lax", "jax.nn", "jax.numpy", "math"})
_BUILTINS = frozenset({"abs", "enumerate", "len", "list", "range", "sum", "tuple", "zip"})
_NUMPY = frozenset({"arange", "array", "asarray", "eye", "linspace", "ones", "zeros"})
_DEEPEST = 8

_EDITION = jax.make_user_context(0)
_EDITIONS = itertools.count(1)


def snapshot(function: Any) -> Hashable | None:
    """The function's code and every value that it can reach; None if some are not plain data."""
    try:
        return _frozen(function, _DEEPEST)
    except (TypeError, ValueError):  # The second comes from a variable that is not yet set.
        return None


def seeing_edits(function: Any, now: Hashable) -> Any:
    """A context in which JAX traces the helpers of `function` again, if its snapshot has changed.

    JAX keeps its trace of a named function that `lax.cond`, `lax.scan` or `jit` is given.
    """
    first = cache.interned(("first seen", function), now)
    return contextlib.nullcontext() if first == now else _EDITION(next(_EDITIONS))


def _frozen(item: Any, depth: int) -> Any:
    kind = type(item)
    if kind in (float, int, bool, str, type(None), np.float64):
        return repr(item)
    if vars(kind).get("_is_plain_data"):  # the equations of a model that was read from text
        return kind, repr(item)
    if kind is ModuleType and item.__name__ in _MODULES:
        return item
    if kind is np.ufunc:
        return item
    if (kind is np.ndarray or isinstance(item, jax.Array)) and _is_plain(item.dtype):
        content = hashlib.sha256(np.asarray(item).tobytes()).digest()
        return kind, item.dtype, item.shape, getattr(item, "weak_type", None), content
    if depth and kind in (tuple, list, dict):
        return kind, *(
            _frozen(part, depth - 1) for part in (item.items() if kind is dict else item)
        )
    if depth and kind is partial:
        return _frozen((item.func, item.args, item.keywords), depth)
    if depth and kind is FunctionType:
        names = _globals(item.__code__)
        if all(name in item.__globals__ or name in _BUILTINS for name, _ in names):
            reached = [_reached(item.__globals__.get(name, name), part) for name, part in names]
            reached += [cell.cell_contents for cell in item.__closure__ or ()]
            reached += [item.__defaults__, item.__kwdefaults__, item.__dict__]
            return item.__code__, *(_frozen(part, depth - 1) for part in reached)
    raise TypeError(kind)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "bif"


def _reached(value: Any, attribute: str) -> Any:
    """What counts of a global. Much of NumPy has a state, and JAX's draws follow its settings."""
    if attribute == "random":
        raise TypeError(attribute)
    if value is not np:
        return value
    return attribute if attribute in _NUMPY else getattr(np, attribute, np)


@lru_cache(maxsize=256)
def _globals(code: CodeType) -> tuple[tuple[str, str], ...]:
    """Each global name that the code reads, and the attribute that it takes of it, if any."""
    names: list[tuple[str, str]] = []
    for step, after in itertools.pairwise(dis.get_instructions(code)):
        if step.opname == "IMPORT_NAME":
            raise TypeError(step.opname)
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            takes = after.opname in ("LOAD_ATTR", "LOAD_METHOD")
            names.append((step.argval, after.argval if takes else ""))
    for inner in code.co_consts:
        names += _globals(inner) if isinstance(inner, CodeType) else ()
    return tuple(dict.fromkeys(names))

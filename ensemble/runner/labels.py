"""Turn arrays into a labelled Dataset that says how it was made."""

import functools
import importlib.metadata
import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ensemble import __version__
from ensemble.model import Model
from ensemble.runner.job import Job
from ensemble.space import Space

FORMAT_VERSION = 1


@functools.cache
def versions() -> str:
    libraries = ("jax", "diffrax", "llvmlite", "numpy", "scipy", "xarray")
    return json.dumps(
        {"ensemble": __version__} | {n: importlib.metadata.version(n) for n in libraries}
    )


def provenance(
    analysis: str, model: Model, equations: str, swept: Any, options: Mapping[str, Any]
) -> dict[str, Any]:
    """A result's attributes. netCDF takes only text and numbers, so the rest is JSON."""
    values = {**model.states, **model.params}
    fixed = {name: np.asarray(v).tolist() for name, v in values.items() if name not in swept}
    return {
        "analysis": analysis,
        "model": model.name,
        "equations": equations,
        "fixed": json.dumps(fixed),
        "options": json.dumps(options),
        "versions": versions(),
        "format_version": FORMAT_VERSION,
        **({"noise": "left out: only the deterministic part was used"} if model._is_noisy else {}),
    }


def described(model: Model, name: str) -> dict[str, str]:
    """The attributes of a coordinate that holds the values of `name`."""
    return {"long_name": model.descriptions[name]} if name in model.descriptions else {}


def unclashed(names: list[str], taken: set[str]) -> dict[str, str]:
    """Give each of `names` that is `taken` a trailing underscore."""
    shown: dict[str, str] = {}
    for name in names:
        label = name.replace("/", "_")  # A slash would mean a group in netCDF and Zarr.
        while label in taken or label in shown.values() or (label != name and label in names):
            label += "_"
        shown[name] = label
    return shown


def giving_way(job: Job, space: Space) -> Job:
    """`job`, with an underscore after each of its newer names that the space has too."""
    own = unclashed(list(job.newer), {*space._values, *space._labels})
    if not (names := {old: new for old, new in own.items() if old != new}):
        return job
    variables = {n: replace(v, dims=_renamed(names, v.dims)) for n, v in job.variables.items()}
    return replace(
        job,
        variables=_renamed(names, variables),
        coords=_renamed(names, job.coords),
        compute=functools.partial(_computed_as, names, job.compute),
    )


def _renamed(names: Mapping[str, str], items: Mapping[str, Any]) -> dict[str, Any]:
    return {names.get(name, name): item for name, item in items.items()}


def _computed_as(names: Mapping[str, str], compute: Any, *args: Any) -> dict[str, Any]:
    return _renamed(names, compute(*args))


def column_names(job: Job, space: Space) -> dict[str, str]:
    """What the result calls each swept name and label."""
    taken = {*job.variables, *job.coords, *(dim for v in job.variables.values() for dim in v.dims)}
    names = [*space._values, *space._labels]
    return unclashed(names, taken if space._crossed else {*taken, "member"})


def attributes(job: Job, space: Space) -> dict[str, Any]:
    """The attributes of a job's result. A store keeps those that it was begun with."""
    options = {**job.options, "dtype": job.dtype}
    found = provenance(job.analysis, job.model, job.equations, space._values, options)
    return {**found, **job.attrs}


def labelled(job: Job, space: Space, arrays: Mapping[str, Any]) -> xr.Dataset:
    """`arrays` have the space's shape, followed by their variable's."""
    columns, shown = {**space._values, **space._labels}, column_names(job, space)
    dims = tuple(shown.values()) if space._crossed else ("member",)
    coords: dict[str, Any] = {}
    for name, values in columns.items():
        inner = tuple(f"{shown[name]}_{axis}" for axis in range(values.ndim - 1))
        along = (shown[name],) if space._crossed else ("member", *inner)
        values = values.astype(str) if name in space._labels else values.copy()
        coords[shown[name]] = (along, values, described(job.model, name))
    coords |= {name: ((name,), np.asarray(values), {}) for name, values in job.coords.items()}
    data: dict[str, Any] = {
        name: ((*dims, *v.dims), arrays[name], {"long_name": v.long_name, **v.attrs})
        for name, v in job.variables.items()
    }
    # Off this path, xarray takes half a second to import Dask and see that they are not its arrays.
    data, coords = (
        {
            name: xr.Variable(d, values, attrs, fastpath=True)
            for name, (d, values, attrs) in group.items()
        }
        for group in (data, coords)
    )
    return xr.Dataset(data, coords, attributes(job, space))

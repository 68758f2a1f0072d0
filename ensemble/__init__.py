"""Ensembles, equilibria and stability maps of population models, in JAX.

Importing this package turns on JAX's 64-bit mode. Names load on first use, so that the
command starts without importing JAX.
"""

import importlib
import importlib.machinery
import os
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Were it on only inside our calls, jax.grad around an outcome would silently run in float32.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"


class _ModelsFinder:
    """In a checkout, `models` is a link to the folder beside this one. Where Git cannot make
    links, as on Windows, it writes a text file instead."""

    @staticmethod
    def find_spec(name: str, *_: object) -> importlib.machinery.ModuleSpec | None:
        if name != "ensemble.models":
            return None
        return importlib.machinery.PathFinder.find_spec(name, [os.path.dirname(__path__[0])])


if os.path.isfile(os.path.join(__path__[0], "models")):
    sys.meta_path.insert(0, _ModelsFinder)

if TYPE_CHECKING:
    from ensemble import events, models, outcomes, plot
    from ensemble.algebra.analysis import conditions
    from ensemble.codes import Behaviour, Regime, Status
    from ensemble.continuation import bifurcations, boundaries, cycles
    from ensemble.fitting import fit
    from ensemble.gradients import evaluate, sensitivity
    from ensemble.longrun import attractors
    from ensemble.model import Model
    from ensemble.multistability import basins
    from ensemble.outcomes import Outcome
    from ensemble.simulation import simulate
    from ensemble.space import grid, sample, table
    from ensemble.stochastic import risk
    from ensemble.sweep import equilibria, stability_map
    from ensemble.text import load, parse
    from ensemble.variance import prcc, sobol

_HOMES = {
    "Behaviour": "codes",
    "Model": "model",
    "Outcome": "outcomes",
    "Regime": "codes",
    "Status": "codes",
    "attractors": "longrun",
    "basins": "multistability",
    "bifurcations": "continuation",
    "boundaries": "continuation",
    "conditions": "algebra.analysis",
    "cycles": "continuation",
    "equilibria": "sweep",
    "evaluate": "gradients",
    "fit": "fitting",
    "grid": "space",
    "load": "text",
    "parse": "text",
    "risk": "stochastic",
    "sample": "space",
    "sensitivity": "gradients",
    "simulate": "simulation",
    "sobol": "variance",
    "prcc": "variance",
    "stability_map": "sweep",
    "table": "space",
}
_MODULES = ("events", "models", "outcomes", "plot")

__all__ = [
    "Behaviour",
    "Model",
    "Outcome",
    "Regime",
    "Status",
    "attractors",
    "basins",
    "bifurcations",
    "boundaries",
    "conditions",
    "cycles",
    "equilibria",
    "evaluate",
    "events",
    "fit",
    "grid",
    "load",
    "models",
    "outcomes",
    "parse",
    "plot",
    "prcc",
    "risk",
    "sample",
    "sensitivity",
    "simulate",
    "sobol",
    "stability_map",
    "table",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"ensemble.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"ensemble.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'ensemble' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

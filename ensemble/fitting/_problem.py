"""What the model predicts for each observation, with exact derivatives by the free values."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array

from ensemble.compiler.engine import Engine
from ensemble.fitting._box import Box
from ensemble.fitting._data import Observations
from ensemble.kernels.delayed_field import integrated_field
from ensemble.kernels.derivatives.flow import Flow
from ensemble.kernels.field import Field
from ensemble.kernels.stepping.integrate import Run
from ensemble.kernels.stepping.options import Options
from ensemble.model import Model
from ensemble.outcomes._base import measured

_BATCH_NUMBERS = 1 << 22
_LARGEST = 1e50  # SciPy's trust region overflows far above this.


@dataclass(frozen=True)
class _Observe:
    """A kernel: an observable and its gradient, from a state, the parameters and the time."""

    observable: Field

    def __call__(self, row: Array) -> tuple[Array, Array]:
        def value(member: Array) -> Array:
            return self.observable(row[-1], *self.observable.split(member))[0]

        found: tuple[Array, Array] = jax.value_and_grad(value)(row[:-1])
        return found


class Problem:
    """Compares the model with the data at points of the box's cube, up to a time `end`."""

    def __init__(
        self, model: Model, data: Observations, box: Box, options: Options, engine: Engine
    ) -> None:
        self.data, self.box, self.options = data, box, options
        self.field = integrated_field(model)
        self.measures = [measured(model, name).along(self.field) for name in data.series]
        self._flow = Flow(self.field, self.field.n, options.schemes(self.field, model))
        self.engine = engine
        self._rows = np.searchsorted(options.times, data.t)
        self._target = data.scaled(data.values)

    def integrate(self, points: np.ndarray, end: float, derivatives: bool = False) -> Run:
        flow = replace(self._flow, layers=(self.box.columns,) if derivatives else ())
        members = self.box.members(points)
        shared = self.options.schedule._replace(end=float(end)), self.options.accuracy
        found: Run = self.engine(flow.plan(*shared), members)
        return found

    def _observed(self, observable: Field, points: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """An observable and its gradient by the whole member, at states `y(point, row, state)`."""
        theta = self.box.members(points)[:, None, self.field.n :]
        parts = y, theta, self.data.t[:, None]
        rows = np.concatenate([np.broadcast_to(x, (*y.shape[:2], x.shape[-1])) for x in parts], -1)
        found = self.engine(_Observe(observable), rows.reshape(-1, rows.shape[-1]))
        return [x.reshape(y.shape[:2] + x.shape[1:]) for x in found]

    def predictions(self, points: np.ndarray, end: float) -> np.ndarray:
        """On (point, row, series); NaN after `end` or a failure."""
        y = np.asarray(self.integrate(points, end).states)[:, self._rows]
        columns = [
            self._observed(m.observable, points, y)[0] if m.observable else y[..., m.index]
            for m in self.measures
        ]
        return np.stack(columns, -1)

    def losses(self, points: np.ndarray, ends: list[float]) -> np.ndarray:
        """Half the sum of squares of `linearised`'s misfits, on (point, end); inf on failure."""
        found = []
        last = np.searchsorted(self.data.t, ends, "right") - 1
        for batch in self._batches(points):
            predicted = self.predictions(batch, ends[-1])
            with np.errstate(all="ignore"):
                misfit = (self.data.scaled(predicted) - self._target) / self.data.size
                found.append(np.where(self.data.seen, misfit**2 / 2, 0).sum(2).cumsum(1)[:, last])
        return np.nan_to_num(np.concatenate(found), nan=np.inf, posinf=np.inf)

    def linearised(self, point: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Predicted minus observed values, in units of the data's size, and their Jacobian."""
        (misfit,), (jacobian,) = self._linearised(point[None], end)
        return misfit, jacobian

    def normal_equations(
        self, points: np.ndarray, end: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each point: half the sum of squares (inf on failure), J'r and J'J."""
        parts = []
        for batch in self._batches(points, 1 + len(self.box.columns)):
            misfit, jacobian = self._linearised(batch, end)
            usable = is_usable(misfit, jacobian)
            misfit[~usable], jacobian[~usable] = 0, 0
            cost = np.where(usable, (misfit**2).sum(1) / 2, np.inf)
            parts.append((cost, (misfit[:, None] @ jacobian)[:, 0], jacobian.mT @ jacobian))
        cost, gradient, curvature = map(np.concatenate, zip(*parts, strict=True))
        return cost, gradient, curvature

    def _batches(self, points: np.ndarray, layers: int = 1) -> list[np.ndarray]:
        each = len(self.data.t) * (self.field.n + self.field.n_parameters + len(self.measures))
        size = max(8 // layers, 1, _BATCH_NUMBERS // (each * layers))
        return [points[first : first + size] for first in range(0, len(points), size)]

    def _linearised(self, points: np.ndarray, end: float) -> tuple[np.ndarray, np.ndarray]:
        n, columns = self.field.n, np.array(self.box.columns)
        run = self.integrate(points, end, derivatives=True)
        blocks = np.asarray(run.states)[:, self._rows].reshape(len(points), len(self._rows), -1, n)
        y, tangents, series = blocks[:, :, 0], blocks[:, :, 1:], []
        with np.errstate(all="ignore"):
            for measure in self.measures:
                if measure.observable is None:
                    series.append(blocks[..., measure.index])
                    continue
                value, gradient = self._observed(measure.observable, points, y)
                # An infinite slope counts for nothing while its state is unmoved.
                through = np.where(tangents == 0, 0, tangents * gradient[..., None, :n]).sum(-1)
                direct = np.where(columns >= n, gradient[..., columns], 0)
                series.append(np.concatenate([value[..., None], through + direct], -1))
            used = self.data.seen & (self.data.t <= end)[:, None]
            found = np.stack(series, 2)[:, used]
            misfit = self.data.scaled(found[..., 0]) - self._target[used]
            jacobian = found[..., 1:] / (found[..., :1] if self.data.log else 1)
            slopes = self.box.slopes(points)[:, None]
            return misfit / self.data.size, jacobian * slopes / self.data.size


def is_usable(misfit: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """Whether a descent can go on from each point with this linearisation."""
    small = (np.abs(misfit) < _LARGEST).all(-1)
    return np.asarray(small & (np.abs(jacobian) < _LARGEST).all((-2, -1)))

"""What is measured on an attractor only on request: its peaks and its Lyapunov spectrum."""

from typing import NamedTuple

import numpy as np

from ensemble.codes import Behaviour
from ensemble.compiler.engine import Engine
from ensemble.kernels.orbits.peaks import Peaks
from ensemble.kernels.orbits.spectrum import RestingSpectrum, Spectrum
from ensemble.kernels.orbits.state import Limits, Problem

_RESTING = (Behaviour.EQUILIBRIUM, Behaviour.EXTINCTION)
_MOVING = (Behaviour.CYCLE, Behaviour.CHAOS, Behaviour.QUASIPERIODIC)


class Extras(NamedTuple):
    """How many `peaks` of each state are asked for, and whether the `spectrum` is.

    If orbits are to be `compared`, each also needs its signature.
    """

    peaks: int = 0
    spectrum: bool = False
    compared: bool = False

    def of(
        self, problem: Problem, limits: Limits, engine: Engine, flat: np.ndarray, wanted: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The variables for the finished orbits `flat`: NaN for those that are not `wanted`."""
        orbits, n, found = problem.unpack(flat), problem.field.n, {}
        resting, moving = (wanted & np.isin(orbits.behaviour, x) for x in (_RESTING, _MOVING))
        if self.peaks:
            peaks = np.full((len(flat), self.peaks, n), np.nan, flat.dtype)
            for stiff in False, True:
                if (which := moving & ((orbits.stiff > 0) == stiff)).any():
                    peaks[which] = engine(Peaks(problem, stiff, self.peaks), flat[which], limits)
            # A state that stays at one level has that as its maximum.
            present = orbits.present > 0
            level = np.where(present, orbits.highs[:, 0], 0)
            still = resting[:, None] | (moving[:, None] & ~(present & problem.moving(orbits)))
            found["peaks"] = np.where(still[:, None], level[:, None], peaks)
        if self.spectrum:
            exponents = np.full((len(flat), n), np.nan, flat.dtype)
            algebraic = resting & (not problem.forced)
            followed = (resting | moving) & ~algebraic
            for kernel, which in (
                (RestingSpectrum(problem), algebraic),
                (Spectrum(problem), followed),
            ):
                if which.any():
                    exponents[which] = engine(kernel, flat[which], limits)
            found["lyapunov_spectrum"] = -np.sort(-exponents, axis=1)
        return found

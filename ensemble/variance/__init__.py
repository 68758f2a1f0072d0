"""Global sensitivity: how an outcome varies over whole ranges of its parameters."""

from ensemble.variance._prcc import prcc
from ensemble.variance._sobol import sobol

__all__ = ["prcc", "sobol"]

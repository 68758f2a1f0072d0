"""What does chance do? Only `risk` is public; `simulate` draws its replicates here too."""

from ensemble.stochastic._risk import risk

__all__ = ["risk"]

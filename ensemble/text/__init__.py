"""Models as text, in XPPAUT's `.ode` format. Only `load` and `parse` are public.

A text becomes lines (`source`, `arrays`), statements (`lexer`, `formulas`, `statements`), and,
once its `names` are checked, steps (`lowering`). JAX is needed only to run those (`program`).
"""

from ensemble.text.reading import load, parse

__all__ = ["load", "parse"]

"""The value of a polynomial, by Horner's rule."""

from typing import Any


def horner(coefficients: Any, x: Any) -> Any:
    """The `coefficients` are a list or an array's rows, from the constant term upwards."""
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total

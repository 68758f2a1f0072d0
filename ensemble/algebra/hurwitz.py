"""Conditions for every eigenvalue of a Jacobian to have a negative real part."""

from collections.abc import Callable, Iterator
from itertools import combinations

import sympy as sp

from ensemble.algebra.signs import Signs

Tidy = Callable[[sp.Expr], sp.Expr]


def blocks(matrix: sp.Matrix) -> Iterator[list[int]]:
    """The diagonal blocks of its triangular form, whose eigenvalues are those of the whole."""
    yield from sorted(map(sorted, matrix.strongly_connected_components()))


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    """By Laplace's expansion, with nothing multiplied out."""
    if matrix.rows == 1:
        return matrix[0, 0]
    entries = [(j, entry) for j, entry in enumerate(matrix.row(0)) if entry != 0]
    return sp.Add(*((-1) ** j * x * _determinant(matrix.minor_submatrix(0, j)) for j, x in entries))


def _minor(matrix: sp.Matrix, rows: tuple[int, ...] | range) -> sp.Expr:
    return _determinant(matrix.extract(list(rows), list(rows)))


def is_metzler(block: sp.Matrix, signs: Signs) -> bool:
    """Whether no entry off the diagonal is negative, as among the stages of an invader."""
    n = block.rows
    return all(signs.of(block[i, j]) in (0, 1) for i in range(n) for j in range(n) if i != j)


def invasion(block: sp.Matrix, tidy: Tidy) -> list[sp.Expr]:
    """A Metzler matrix is stable just when these, its negative's leading minors, are positive."""
    return [tidy(_minor(-block, range(k + 1))) for k in range(block.rows)]


def characteristic(block: sp.Matrix, tidy: Tidy) -> list[sp.Expr]:
    """The coefficients of the characteristic polynomial that follow its leading 1."""
    n = block.rows
    return [
        tidy(sp.Add(*(_minor(-block, rows) for rows in combinations(range(n), k))))
        for k in range(1, n + 1)
    ]


def routh_hurwitz(coefficients: list[sp.Expr]) -> tuple[list[sp.Expr], list[sp.Expr]]:
    """The coefficients and the Hurwitz determinants that must be positive.

    This is Lienard and Chipart's form of the test, which needs only every other determinant.

    >>> routh_hurwitz(list(sp.symbols("a1:4")))
    ([a1, a3], [a1*a2 - a3])
    """
    n, a = len(coefficients), dict(enumerate([sp.S.One, *coefficients]))
    hurwitz = sp.Matrix(n, n, lambda i, j: a.get(2 * j - i + 1, 0))
    determinants = [_minor(hurwitz, range(k)) for k in range(n - 1, 1, -2)]
    return [a[k] for k in sorted({1, *range(n, 0, -2)})], determinants[::-1]

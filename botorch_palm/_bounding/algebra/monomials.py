"""Where each monomial of a few variables stands in a table of coefficients."""

from __future__ import annotations

import math
from collections import Counter
from functools import cache
from itertools import combinations, combinations_with_replacement, pairwise

import torch
from torch import Tensor


def count(dim: int, degree: int) -> int:
    """Return how many monomials have at most this degree."""
    return math.comb(dim + degree, degree)


class Monomials:
    """The `M` monomials up to a degree: by rising degree, and the squares before the pairs.

    So a table of a lower degree, or of a separable quadratic, is the start of this one.

    Attributes:
        factors: Each monomial's variables, in order and with repeats.
        blocks: The rows of each degree.
        exponents: `M x d`.
        degrees: `M`.
        factorials: `M` products of the exponents' factorials.
        is_odd: `M x 1` ones where an exponent is odd, so that a monomial can be negative.
    """

    def __init__(self, dim: int, degree: int, device: torch.device) -> None:
        self.dim, self._device, every = dim, device, range(dim)
        self.factors: list[tuple[int, ...]] = []
        for n in range(degree + 1):
            if n == 2:
                self.factors += [*((j, j) for j in every), *combinations(every, 2)]
            else:
                self.factors += combinations_with_replacement(every, n)
        self._row = {factors: row for row, factors in enumerate(self.factors)}
        ends = [0, *(count(dim, n) for n in range(degree + 1))]
        self.blocks = [slice(*pair) for pair in pairwise(ends)]

        powers = [Counter(factors) for factors in self.factors]
        self.factorials = self._numbers(
            [math.prod(map(math.factorial, own.values())) for own in powers]
        )
        self.exponents = self._numbers([[own[j] for j in every] for own in powers])
        self.degrees = self.exponents.sum(-1)
        self.is_odd = (self.exponents % 2).amax(-1, keepdim=True)
        self._heads = self.rows([factors[:-1] for factors in self.factors])
        self._lasts = self.rows([factors[-1:] for factors in self.factors])
        self._raised = self.rows([(*m, j) for m in self.factors[: ends[-2]] for j in every])

    def rows(self, products: list[tuple[int, ...]]) -> Tensor:
        """Look up the rows of some products of variables."""
        rows = [self._row[tuple(sorted(factors))] for factors in products]
        return torch.tensor(rows, dtype=torch.long, device=self._device)

    def raised(self, size: int) -> Tensor:
        """Return the rows of the first `size` monomials times each variable, flattened."""
        return self._raised[: size * self.dim]

    def at(self, x: Tensor) -> Tensor:
        """Return the `M x ...` monomials of `d x ...` values."""
        values = x.new_ones(len(self.factors), *x.shape[1:])
        values[self.blocks[1]] = x
        for block in self.blocks[2:]:
            heads = values.index_select(0, self._heads[block])
            torch.mul(heads, values.index_select(0, self._lasts[block]), out=values[block])
        return values

    def _numbers(self, values: list[int] | list[list[int]]) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self._device)


@cache
def monomials(dim: int, degree: int, device: torch.device) -> Monomials:
    with torch.inference_mode(False):
        return Monomials(dim, degree, device)


@cache
def placed(columns: tuple[int, ...], dim: int, degree: int, device: torch.device) -> Tensor:
    """Return the rows that the monomials of some columns have among those of all."""
    own = monomials(len(columns), degree, device).factors
    with torch.inference_mode(False):
        return monomials(dim, degree, device).rows(
            [tuple(columns[j] for j in m) for m in own]
        )


@cache
def unfolding(dim: int, degree: int, device: torch.device) -> Tensor:
    """Return the rows of each monomial of one degree less times each variable."""
    basis = monomials(dim, degree, device)
    lower = basis.blocks[degree - 1]
    return basis.raised(lower.stop).view(-1, dim)[lower]


@cache
def square_multiples(dim: int, degree: int, device: torch.device) -> tuple[Tensor, ...]:
    """List each square times each of the `m` monomials of degree 1 to `degree - 2`.

    Returns:
        The products' `d m` rows; `d m x 1` shares, which are a half for a row that is
        listed twice; and those monomials' `is_odd`.
    """
    basis, end = monomials(dim, degree, device), count(dim, degree - 2)
    with torch.inference_mode(False):
        rows = basis.rows([(*m, j, j) for j in range(dim) for m in basis.factors[1:end]])
        shares = rows.bincount()[rows, None].double().reciprocal()
        return rows, shares, basis.is_odd[1:end]

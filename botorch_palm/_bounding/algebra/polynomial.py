"""What every bound returns: a polynomial on the unit cube for each box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_palm._bounding.algebra.monomials import (
    Monomials,
    count,
    monomials,
    placed,
    unfolding,
)
from botorch_palm._rounding import ROUND_UP, gamma


@dataclass(frozen=True)
class Polynomial:
    """Polynomials of degree 2 to 4 in `s`, which ranges over `[-1, 1]^d`.

    Here and in all small tables the boxes come last, which keeps the inner loops long.

    Attributes:
        coefficients: `M x B`, in the order of `Monomials`. The rows end with a degree, or
            with the squares if the polynomials are separable.
        dim: `d`.
    """

    coefficients: Tensor
    dim: int

    @classmethod
    def of_constant(cls, constant: Tensor, dim: int) -> Polynomial:
        return cls(_padded(constant[None], 1 + 2 * dim), dim)

    @classmethod
    def separable(
        cls, constant: Tensor, linear: Tensor, diagonal: Tensor | None = None
    ) -> Polynomial:
        """Return `constant + linear·s + diagonal·s²`, from `B` and `d x B` numbers."""
        diagonal = torch.zeros_like(linear) if diagonal is None else diagonal
        return cls(torch.cat([constant[None], linear, diagonal]), len(linear))

    @classmethod
    def of(cls, coefficients: Tensor, dim: int) -> Polynomial:
        """Like the constructor, but the rows may end before the squares."""
        return cls(_padded(coefficients, 1 + 2 * dim), dim)

    @classmethod
    def stack(cls, batches: Sequence[Polynomial]) -> Polynomial:
        """Join batches, so that one pass of tensor operations serves them all."""
        if len(batches) == 1:
            return batches[0]
        rows = max(len(batch.coefficients) for batch in batches)
        tables = [_padded(batch.coefficients, rows) for batch in batches]
        return cls(torch.cat(tables, 1), batches[0].dim)

    def split(self, size: int) -> list[Polynomial]:
        """Undo `stack`, for batches of `size` boxes."""
        return [Polynomial(table, self.dim) for table in self.coefficients.split(size, 1)]

    @property
    def constant(self) -> Tensor:
        return self.coefficients[0]

    @property
    def linear(self) -> Tensor:
        return self.coefficients[1 : 1 + self.dim]

    @property
    def diagonal(self) -> Tensor:
        return self.coefficients[1 + self.dim : 1 + 2 * self.dim]

    @property
    def coupling(self) -> Tensor:
        """The coefficients of all further monomials."""
        return self.coefficients[1 + 2 * self.dim :]

    @property
    def degree(self) -> int:
        return next(n for n in (2, 3, 4) if len(self.coefficients) <= count(self.dim, n))

    @property
    def monomials(self) -> Monomials:
        return monomials(self.dim, self.degree, self.coefficients.device)

    def __call__(self, s: Tensor) -> Tensor:
        """Evaluate at `... x B x d` points."""
        values = self.monomials.at(s.movedim(-1, 0))[: len(self.coefficients)]
        return (values.movedim(0, -2) * self.coefficients).sum(-2)

    def size(self) -> Tensor:
        """Sum the absolute coefficients, which bounds the value and scales rounding."""
        return self.coefficients.abs().sum(0)

    def typical(self) -> Tensor:
        """Estimate how high the polynomial counts as a bound, on average."""
        height = self.constant.add(self.diagonal.sum(0), alpha=0.5)
        higher = self.coefficients[count(self.dim, 2) :]
        if len(higher):
            height -= higher.square().sum(0).mul_(self.dim).sqrt_()
        return height.nan_to_num_(-torch.inf, -torch.inf)

    def lowered(self, margin: Tensor | float) -> Polynomial:
        lowered = replace(self, coefficients=self.coefficients.clone())
        lowered.constant.sub_(margin)
        return lowered

    def times(self, multiplier: Tensor | float) -> Polynomial:
        """Scale each box's polynomial. A following `plus` covers the rounding."""
        return replace(self, coefficients=self.coefficients * multiplier)

    def plus(self, other: Polynomial) -> Polynomial:
        """Return a polynomial below `self + other`, rounding included."""
        short, long = sorted((self, other), key=lambda p: len(p.coefficients))
        total = long.lowered(self.size().add_(other.size()).mul_(gamma(3)))
        total.coefficients[: len(short.coefficients)] += short.coefficients
        return total

    def add_product(self, inward: Polynomial, factor: Tensor) -> None:
        """Add `inward * (1, s)·factor` in place. The caller covers three roundings.

        `inward` is separable, has no slope, and is nowhere negative. So a quadratic can
        stay one, by taking the factor at its least.
        """
        table, constant, slopes = self.coefficients, factor[0], factor[1:]
        if self.degree == 2:
            constant = constant - slopes.abs().sum(0) * ROUND_UP
        else:
            self.linear.addcmul_(slopes, inward.constant)
            rows = unfolding(self.dim, 3, table.device)[: self.dim].flatten()
            table.index_add_(0, rows, (inward.diagonal[:, None] * slopes).flatten(0, 1))
        table[: 1 + 2 * self.dim].addcmul_(inward.coefficients, constant)

    def tighter(self, other: Polynomial) -> Polynomial:
        """Of two underestimators, keep for each box the one that is typically higher."""
        return self.where(self.typical() >= other.typical(), other)

    def where(self, keep: Tensor, other: Polynomial) -> Polynomial:
        """Keep some boxes' polynomials, and take the rest from `other`."""
        if keep.all():
            return self
        rows = max(len(self.coefficients), len(other.coefficients))
        mine, theirs = (_padded(p.coefficients, rows) for p in (self, other))
        return Polynomial(mine.where(keep, theirs), self.dim)

    def embedded(self, columns: tuple[int, ...], dim: int) -> Polynomial:
        """Place a polynomial on some columns among all `dim` of them."""
        if len(columns) == dim:
            return self
        if len(self.coupling) == 0:
            size, rows = 1 + 2 * dim, [0, *(n + j for n in (1, 1 + dim) for j in columns)]
            places = torch.tensor(rows, device=self.coefficients.device)
        else:
            size = count(dim, self.degree)
            places = placed(columns, dim, self.degree, self.coefficients.device)
        table = self.coefficients.new_zeros(size, self.coefficients.shape[1])
        return Polynomial(table.index_copy_(0, places, self.coefficients), dim)


def _padded(table: Tensor, rows: int) -> Tensor:
    return table if len(table) >= rows else pad(table, (0, 0, 0, rows - len(table)))

"""The common currency of the bounds: a quadratic on the unit cube for each box."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_palm._rounding import gamma


@dataclass(frozen=True)
class Quadratic:
    """`constant + linear·s + diagonal·s² + s' matrix s`, for `s` in `[-1, 1]^d`.

    Attributes:
        constant: `B`.
        linear: `B x d`.
        diagonal: `B x d`.
        matrix: `B x d x d` and symmetric, or `None` if the quadratic is separable.
    """

    constant: Tensor
    linear: Tensor
    diagonal: Tensor
    matrix: Tensor | None = None

    @classmethod
    def affine(cls, constant: Tensor, linear: Tensor) -> Quadratic:
        return cls(constant, linear, torch.zeros_like(linear))

    @classmethod
    def stack(cls, quadratics: Sequence[Quadratic]) -> Quadratic:
        """Join batches, so that one pass of tensor operations serves them all."""
        if len(quadratics) == 1:
            return quadratics[0]
        matrix = None
        if any(q.matrix is not None for q in quadratics):
            matrix = torch.cat([q._full_matrix() for q in quadratics])
        fields = ((q.constant, q.linear, q.diagonal) for q in quadratics)
        constant, linear, diagonal = map(torch.cat, zip(*fields, strict=True))
        return cls(constant, linear, diagonal, matrix)

    def split(self, count: int) -> list[Quadratic]:
        """Undo `stack`, for batches of `count` boxes."""
        return [self[n : n + count] for n in range(0, len(self.constant), count)]

    def __getitem__(self, rows: slice | Tensor) -> Quadratic:
        matrix = None if self.matrix is None else self.matrix[rows]
        return Quadratic(
            self.constant[rows], self.linear[rows], self.diagonal[rows], matrix
        )

    def __call__(self, s: Tensor) -> Tensor:
        """Evaluate at `... x B x d` points."""
        slope = self.linear + self.diagonal * s
        if self.matrix is not None:
            slope = slope + (self.matrix @ s[..., None])[..., 0]
        return self.constant + (slope * s).sum(-1)

    def size(self) -> Tensor:
        """Sum the absolute coefficients, which bounds the value and scales rounding."""
        size = self.constant.abs() + (self.linear.abs() + self.diagonal.abs()).sum(-1)
        return size if self.matrix is None else size + self.matrix.abs().sum((1, 2))

    def curvature(self) -> Tensor:
        """Return the whole coefficient of each `s_j²`."""
        if self.matrix is None:
            return self.diagonal
        return self.diagonal + self.matrix.diagonal(0, 1, 2)

    def lowered(self, margin: Tensor | float) -> Quadratic:
        return replace(self, constant=self.constant - margin)

    def times(self, multiplier: Tensor) -> Quadratic:
        """Scale each box's quadratic. A following `plus` covers the rounding."""
        column = multiplier[:, None]
        matrix = None if self.matrix is None else self.matrix * column[:, None]
        return Quadratic(
            self.constant * multiplier,
            self.linear * column,
            self.diagonal * column,
            matrix,
        )

    def plus(self, other: Quadratic) -> Quadratic:
        """Return a quadratic below `self + other`, rounding included."""
        matrix = self.matrix if other.matrix is None else other.matrix
        if self.matrix is not None and other.matrix is not None:
            matrix = self.matrix + other.matrix
        margin = gamma(3) * (self.size() + other.size())
        return Quadratic(
            self.constant + other.constant - margin,
            self.linear + other.linear,
            self.diagonal + other.diagonal,
            matrix,
        )

    def tighter(self, other: Quadratic) -> Quadratic:
        """Of two under-estimators, keep for each box the one with the higher average."""
        mine, theirs = (
            (q.constant + q.curvature().sum(-1) / 2).nan_to_num(-torch.inf, -torch.inf)
            for q in (self, other)
        )
        return self.where(mine >= theirs, other)

    def where(self, keep: Tensor, other: Quadratic) -> Quadratic:
        """Keep some boxes' quadratics, and take the rest from `other`."""
        matrix = None
        if self.matrix is not None or other.matrix is not None:
            matrix = self._full_matrix().where(keep[:, None, None], other._full_matrix())
        return Quadratic(
            self.constant.where(keep, other.constant),
            self.linear.where(keep[:, None], other.linear),
            self.diagonal.where(keep[:, None], other.diagonal),
            matrix,
        )

    def _full_matrix(self) -> Tensor:
        if self.matrix is not None:
            return self.matrix
        return self.linear.new_zeros(()).expand(*self.linear.shape, self.linear.shape[1])

    def embedded(self, columns: tuple[int, ...], dim: int) -> Quadratic:
        """Place a quadratic on some columns among all `dim` of them."""
        if len(columns) == dim:
            return self
        place = torch.eye(dim, dtype=torch.float64, device=self.linear.device)
        place = place[list(columns)]
        return Quadratic(
            self.constant,
            self.linear @ place,
            self.diagonal @ place,
            None if self.matrix is None else place.T @ self.matrix @ place,
        )

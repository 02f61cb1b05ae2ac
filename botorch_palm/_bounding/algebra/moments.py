"""Weighted moments of the centres about each box, up to degree 3."""

from __future__ import annotations

from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.monomials import monomials
from botorch_palm._problem.factor import Factor

# Beyond these numbers of columns, a degree costs more than it saves in boxes.
_MAX_COLUMNS = {3: 20, 2: 48}
_MAX_TABLE_ENTRIES = 2**23


def affordable_degree(factor: Factor) -> int:
    """Return the highest degree of moments that the factor's size allows."""
    count, columns = factor.centers.shape
    for degree, share in ((3, 6), (2, 2)):
        entries = count * (columns + 1) ** degree / share
        if columns <= _MAX_COLUMNS[degree] and entries <= _MAX_TABLE_ENTRIES:
            return degree
    return 1


class MomentTable:
    """The centres' monomials, which turn a batch's moments into one matrix product."""

    def __init__(self, factor: Factor, degree: int) -> None:
        self.degree = degree
        self.monomials = monomials(len(factor.columns), degree, factor.centers.device)
        self._table = (
            self.monomials.at(factor.scaled.T) / self.monomials.factorials[:, None]
        )

    def __call__(self, geometry: Geometry, coefficients: Tensor, degree: int) -> Tensor:
        """Return the series of `sum_i c_i exp(y_i·δ)` in `δ`, up to a degree.

        Its terms of degree `m` are `M_m[δ^m] / m!`, for the moments
        `M_m = sum_i c_i y_i^m`. They are taken about the origin, and multiplied by
        `exp(-center·δ)` by Horner's rule. Coefficients of shape `... x B x N` give
        `M x ... x B`.
        """
        ends = [block.stop for block in self.monomials.blocks[: degree + 1]]
        sums = self._table[: ends[-1]] @ coefficients.flatten(0, -2).T
        sums = sums.view(-1, *coefficients.shape[:-1])
        center = geometry.center.view(len(geometry.center), *[1] * (sums.dim() - 2), -1)
        series = sums[:1]
        for n, end in zip(range(degree, 0, -1), ends[1:], strict=True):
            products = (series[:, None] * center).flatten(0, 1)
            rows = self.monomials.raised(len(series))
            series = sums if n == 1 else sums[:end].clone()
            series.index_add_(0, rows, products, alpha=-1 / n)
        return series

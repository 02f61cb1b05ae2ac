"""Weighted moments of the centres about each box, up to degree 3."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._problem.factor import Factor
from botorch_palm._rounding import ROUND_UP

# Beyond these numbers of columns, a degree costs more than it saves in boxes.
_MAX_COLUMNS = {3: 20, 2: 48}
_MAX_TABLE_ENTRIES = 2**23
_CACHE_ENTRIES = 2**17
_COFACTORS = ((1, 2), (0, 2), (0, 1))


def affordable_degree(factor: Factor) -> int:
    """Return the highest degree of moments that the factor's size allows."""
    count, columns = factor.centers.shape
    for degree, share in ((3, 6), (2, 2)):
        entries = count * (columns + 1) ** degree / share
        if columns <= _MAX_COLUMNS[degree] and entries <= _MAX_TABLE_ENTRIES:
            return degree
    return 1


@dataclass(frozen=True)
class _Layout:
    """Index arithmetic for symmetric tensors, stored by their distinct entries.

    Attributes:
        pairs: `2 x P` columns of the entries of degree 2.
        triples: `3 x T` columns of the entries of degree 3.
        cofactors: `3 x T`: the pair that is left when each column leaves its triple.
        square: `k²`: the pair at each place of a full matrix.
        unfolding: `P k`: the triple that a pair and a column make.
        multiplicity: `P`: how often a pair appears in a full matrix.
        repeats: `T`: how often a triple appears in a full tensor.
    """

    pairs: Tensor
    triples: Tensor
    cofactors: Tensor
    square: Tensor
    unfolding: Tensor
    multiplicity: Tensor
    repeats: Tensor


@cache
def _layout(columns: int, degree: int, device: torch.device) -> _Layout:
    every = range(columns)
    pairs = {p: i for i, p in enumerate(combinations_with_replacement(every, 2))}
    cubic = every if degree == 3 else range(0)
    triples = {t: i for i, t in enumerate(combinations_with_replacement(cubic, 3))}

    def indices(values: list[int] | list[list[int]]) -> Tensor:
        return torch.tensor(values, dtype=torch.long, device=device)

    with torch.inference_mode(False):
        return _Layout(
            pairs=indices([[pair[n] for pair in pairs] for n in range(2)]),
            triples=indices([[triple[n] for triple in triples] for n in range(3)]),
            cofactors=indices(
                [[pairs[t[a], t[b]] for t in triples] for a, b in _COFACTORS]
            ),
            square=indices([pairs[min(i, j), max(i, j)] for i in every for j in every]),
            unfolding=indices(
                [
                    triples[min(i, j), sorted((i, j, k))[1], max(i, k)]
                    for j, k in pairs
                    for i in cubic
                ]
            ),
            multiplicity=indices([1 + (i != j) for i, j in pairs]).double(),
            repeats=indices([math.comb(len(set(t)) + 1, 2) for t in triples]).double(),
        )


@dataclass(frozen=True)
class Cubic:
    """A symmetric tensor `T` of order 3 for each box, by its distinct entries."""

    entries: Tensor  # triples x B
    layout: _Layout

    def sq_norm(self) -> Tensor:
        """The sum of the squares of all `k³` entries."""
        return self.layout.repeats @ self.entries.square()

    def majorant(self, geometry: Geometry) -> Tensor:
        """Return `B x k x k` matrices `Q` with `|T[δ, δ, δ]| <= s'Qs` on the unit cube.

        With `h` the half-widths, Cauchy-Schwarz over the last two indices gives

            |T[δ, δ, δ]| <= sqrt(s'Gs) * m,    m = sum_j h_j s_j² <= H = sum_j h_j,

        where `G_ab = h_a h_b sum_jk T_ajk T_bjk h_j h_k`. For any `σ > 0` the product
        is at most `(H s'Gs / σ + σ m) / 2`. Unlike the Frobenius norm, this keeps the
        cancellation along the first index, a gain of about `sqrt(k)`.
        """
        half_width = geometry.half_width
        gram = self._gram(half_width).mul_(geometry.outer_half_width)
        return majorant_from_gram(gram, half_width)

    def _gram(self, half_width: Tensor) -> Tensor:
        """Return `sum_jk T_ajk T_bjk h_j h_k`, unfolding a cacheful of boxes at a time."""
        layout, (count, columns) = self.layout, half_width.shape
        left, right = (half_width.gather(1, i.expand(count, -1)) for i in layout.pairs)
        weights = left.mul_(right).mul_(layout.multiplicity).sqrt_()[:, :, None]
        gram = half_width.new_empty(count, columns, columns)
        step = max(1, _CACHE_ENTRIES // len(layout.unfolding))
        for rows in (slice(n, n + step) for n in range(0, count, step)):
            entries = self.entries[:, rows].T.contiguous()
            unfolded = entries.gather(1, layout.unfolding.expand(len(entries), -1))
            unfolded = unfolded.view(len(entries), -1, columns).mul_(weights[rows])
            torch.bmm(unfolded.mT, unfolded, out=gram[rows])
        return gram


def majorant_from_gram(gram: Tensor, widths: Tensor) -> Tensor:
    """Overwrite `G` with the form `(H G / σ + σ diag(h)) / 2` of `Cubic.majorant`."""
    # `σ²` guesses `s'Gs` at the minimiser, which is a little above its average.
    sigma = (1.3 * gram.diagonal(0, 1, 2).sum(-1, keepdim=True)).sqrt_().add_(1e-150)
    gram *= (widths.sum(-1, keepdim=True) / (2 * sigma))[:, :, None]
    gram.diagonal(0, 1, 2).addcmul_(widths, sigma, value=ROUND_UP / 2)
    return gram


@dataclass(frozen=True)
class Moments:
    """`sum_i c_i y_i^m` for each degree `m`; `None` above the degree asked for."""

    zeroth: Tensor  # B
    first: Tensor  # B x k
    second: Tensor | None = None  # B x k x k
    third: Cubic | None = None


class MomentTable:
    """The centres' monomials, which turn a batch's moments into one matrix product."""

    def __init__(self, factor: Factor, degree: int) -> None:
        self.degree = degree
        self._columns = len(factor.columns)
        if degree == 1:
            return
        self._layout = _layout(self._columns, degree, factor.centers.device)
        z = factor.scaled.T.contiguous()
        pairs = z[self._layout.pairs[0]] * z[self._layout.pairs[1]]
        triples = z[self._layout.triples[0]] * pairs[self._layout.cofactors[0]]
        self._table = torch.cat([torch.ones_like(z[:1]), z, pairs, triples])
        self._sizes = [1, self._columns, len(pairs), len(triples)]

    def __call__(self, geometry: Geometry, coefficients: Tensor, degree: int) -> Moments:
        """Take moments about the origin, then shift them to each box's centre."""
        if degree == 1:
            return Moments(*geometry.first_moment(coefficients))
        layout, sizes = self._layout, self._sizes[: degree + 1]
        # Boxes go last here, so that picking entries copies whole rows.
        sums = (self._table[: sum(sizes)] @ coefficients.T).split(sizes)
        center = geometry.center.T.contiguous()
        left, right = (center.index_select(0, index) for index in layout.pairs)
        first_left, first_right = (sums[1].index_select(0, i) for i in layout.pairs)
        cross = (left * first_right).addcmul_(right, first_left)
        outer = left.mul_(right).mul_(sums[0])
        second = (sums[2] - cross).add_(outer).index_select(0, layout.square)
        third = None
        if degree == 3:
            shift = sums[2].add(cross, alpha=-1 / 2).add_(outer, alpha=1 / 3)
            for column, pair in zip(layout.triples, layout.cofactors, strict=True):
                factors = center.index_select(0, column), shift.index_select(0, pair)
                sums[3].addcmul_(*factors, value=-1)
            third = Cubic(sums[3], layout)
        return Moments(
            zeroth=sums[0][0],
            first=sums[1].addcmul(center, sums[0], value=-1).T.contiguous(),
            second=second.T.contiguous().view(-1, self._columns, self._columns),
            third=third,
        )

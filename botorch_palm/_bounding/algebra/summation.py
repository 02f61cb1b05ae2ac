"""Adds up a cubic in the squared distance for each term, to one polynomial in the point."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.moments import MomentTable
from botorch_palm._bounding.algebra.monomials import count, monomials, placed
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._rounding import ROUND_UP


def summed(
    table: MomentTable,
    geometry: Geometry,
    coefficients: list[Tensor],
    weights: Tensor,
    dips: Tensor | None = None,
) -> Polynomial:
    """Return a polynomial below `sum_i w_i sum_m c_mi Δ_i^m`, for `m` from 1 to 2 or 3.

    Here `Δ = τ - 2 y·δ` is the step from `midway_sq_dist`, with `τ = t - t0` and
    `t0 = radius_sq / 2`. By the binomial theorem the sum is `P(τ) = Σ_n τ^n Q_n(s)`, where
    each `Q_n` is made of moments, in which weights of opposite sign cancel.

    At the corners `τ = t0`. Elsewhere `P(τ) = P(t0) - (t0 - τ) D`, with

        D = Q_1 + (t0 + τ) Q_2 + (t0² + t0 τ + τ²) Q_3.

    For `|τ| <= t0`, `D` is a weighted mean of its three Bernstein coefficients, so it lies
    below any plane that is above them all. And `t0 - τ = radius_sq - t` is a quadratic in
    `s`. The plane keeps `D`'s slope, which may yet cancel against another bound's.

    Args:
        table: The factor's moments.
        geometry: The boxes.
        coefficients: The `c_m`, each `B x N`.
        weights: `1 x B x N` or `1 x 1 x N`, and the result is on the factor's columns. Or
            `(d + 1) x B x N`, for the weights `(1, s)·w_i` and a result on all columns.
        dips: `B x N` positive multiples of the `Δ_i²`, to be subtracted as well.
    """
    degree, blocks, series = len(coefficients), table.monomials.blocks, []
    for m, c in enumerate(coefficients, 1):
        terms = c * weights
        if m == 2 and dips is not None:
            terms[0] -= dips
        series.append(table(geometry, terms, m).mul_(math.factorial(m)))
    series.insert(0, torch.zeros_like(series[0][:1]))
    scales = table.monomials.at(geometry.half_width * -2)[:, None]
    dim = len(weights) - 1 or table.monomials.dim
    powers = []
    for n in range(degree + 1):
        q = torch.cat([series[n + k][blocks[k]] for k in range(degree - n + 1)])
        q = _folded(q.mul_(scales[: len(q)]), degree - n, geometry.factor.columns)
        powers.append(q if n < 2 else q.div_(math.factorial(n)))

    t0 = geometry.radius_sq / 2
    at_corner, slopes = powers[0], powers[1].expand(3, -1, -1).clone()
    shares = t0.new_tensor([[0, 1, 2], [1, 0, 3]])[..., None, None]
    for n, q in enumerate(powers[1:], 1):
        at_corner[: len(q)].addcmul_(q, t0**n)
        if n > 1:
            slopes[:, : len(q)].addcmul_(shares[n - 2] * t0 ** (n - 1), q)
    at_corner[0] -= _margin(geometry, coefficients, weights, dips)

    inward = geometry.inward()
    inward = inward if len(weights) == 1 else inward.embedded(geometry.factor.columns, dim)
    total = Polynomial(at_corner, dim)
    total.add_product(inward, _plane_above(slopes, dim).neg_())
    return total


def _plane_above(tables: Tensor, dim: int) -> Tensor:
    """Return `(d + 1) x B` planes above `3 x M x B` polynomials, which are overwritten."""
    plane = tables[::2, : 1 + dim].mean(0)
    tables[:, 1 : 1 + dim] -= plane[1:]
    tables[:, 1 + dim : 1 + 2 * dim].clamp_(min=0)
    rises = tables[:, 1:].abs_().sum(1)
    plane[0] = tables[:, 0].add(rises, alpha=ROUND_UP).amax(0)
    return plane


def _folded(rows: Tensor, degree: int, columns: tuple[int, ...]) -> Tensor:
    """Return `(1, s)·rows`, for `M x (d + 1) x B` coefficients on some columns."""
    dim = rows.shape[1] - 1
    if dim == 0:
        return rows[:, 0]
    places = placed(columns, dim, 3, rows.device)[: len(rows)]
    raised = monomials(dim, 4, rows.device).raised(count(dim, degree)).view(-1, dim)
    targets = torch.cat([places[:, None], raised[places]], 1).flatten()
    total = rows.new_zeros(count(dim, degree + 1), rows.shape[-1])
    return total.index_add_(0, targets, rows.flatten(0, 1))


def _margin(
    geometry: Geometry, coefficients: list[Tensor], weights: Tensor, dips: Tensor | None
) -> Tensor:
    """Bound the rounding. Each moment counts once at the corners, and thrice in `D`.

    Once more covers the few operations that add the plane.
    """
    sizes, total = weights.abs().sum(0), torch.zeros_like(geometry.span)
    for c in reversed(coefficients):
        total.add_(c.abs().mul_(sizes).sum(-1)).mul_(geometry.span)
    if dips is not None:
        total.addcmul_(dips.sum(-1), geometry.span.square())
    return total.mul_(5 * geometry.moment_error)

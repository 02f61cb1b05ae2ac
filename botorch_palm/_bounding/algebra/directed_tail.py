"""The size of a Gaussian series' tail in each direction."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.monomials import unfolding
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.tail import exponential_tail, gram_panels
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._problem.profiles import decay

_PANEL_WIDTH = 24


class DirectedTail:
    """Bounds the terms of degree 3 and more in the series of an RBF component.

    In the notation of `Tail`, keep one copy of `δ` and apply Cauchy-Schwarz to the rest:

        |sum_{m>2} M_m[δ^m] / m!| <= sqrt(A(δ) B(t/θ)),

        A = sum_{m>2} θ^(m-1) |M_m[δ]|² / (m-1)!,    B(x) = sum_{m>2} x^(m-1) / (m m!).

    Summed from `m = 1`, `A` is the quadratic form `sum_ij v_i v_j K_ij (y_i·δ)(y_j·δ)`. In
    a typical direction it is `k` times less than the norm that `Tail` would put in its
    place. That costs `k` times as much, but needs no cubic moments.
    """

    def __init__(self, component: CompiledComponent, theta: float) -> None:
        self._component, self._theta = component, theta
        scaled = component.factors[0].scaled.T
        augmented = torch.cat([torch.ones_like(scaled[:1]), scaled])
        self._panels = [
            (
                start,
                (panel * augmented[:, None, start:]).flatten(0, 1),
                augmented[:, start : start + len(panel)].expand(len(augmented), -1, -1),
            )
            for start, panel in gram_panels(component, theta, _PANEL_WIDTH)
        ]

    def form(self, geometry: Geometry, case: Tensor, series: Tensor) -> Polynomial:
        """Return a quadratic in `s` above `A`, given the `MomentTable`'s series."""
        component, dim = self._component, len(geometry.center)
        form = self._whole(geometry, case)
        first = series[1 : 1 + dim]
        form.addcmul_(first, first[:, None], value=-1)
        pairs = unfolding(dim, 2, series.device)
        second = series.index_select(0, pairs.flatten()).view(dim, dim, -1)
        second.diagonal().mul_(2)
        for row, column in zip(second, second[:, :, None], strict=True):
            form.addcmul_(row, column, value=-self._theta)
        form.mul_(geometry.half_width).mul_(geometry.half_width[:, None])

        table = torch.zeros_like(series).index_add_(0, pairs.flatten(), form.flatten(0, 1))
        # The three forms cancel. Each squares sums of at most `size * reach`, the last one
        # times a distance, and each of those errs like a moment.
        error = (
            8 * (geometry.moment_error * component.size + component.noise) * component.size
        )
        table[0] = (
            geometry.lever.square().sum(0).add_(2).mul_(geometry.reach.square()) * error
        )
        return Polynomial(table, dim)

    def growth(self, t: Tensor) -> Tensor:
        """Bound `B(t/θ)`, which is convex."""
        x = t / self._theta
        rest = exponential_tail(x, 4).div_(x.clamp(min=1e-300).mul_(5))
        return rest.addcmul_(x.square(), x / 96 + 1 / 18)

    def _whole(self, geometry: Geometry, case: Tensor) -> Tensor:
        """Return `k x k x B` matrices whose symmetric part is the sum from `m = 1`.

        They are taken about the origin, with a first row and column for the constant.
        """
        faded = decay(geometry.sq_dist, (1 - self._theta) / 2).mul_(
            self._component.weights_of(case)
        )
        faded, center = faded.T.contiguous(), geometry.center
        total = faded.new_zeros(len(center) + 1, len(center) + 1, faded.shape[1])
        for start, panel, own in self._panels:
            products = (panel @ faded[start:]).view(len(total), -1, faded.shape[1])
            total.baddbmm_(own, products.mul_(faded[start : start + own.shape[-1]]))
        rows = total[1:].addcmul_(center[:, None], total[0], value=-1)
        return rows[:, 1:].addcmul(rows[:, :1], center, value=-1)

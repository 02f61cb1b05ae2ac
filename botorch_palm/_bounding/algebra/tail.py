"""The size of what a truncated power series of Gaussians leaves out."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.algebra.monomials import monomials
from botorch_palm._bounding.algebra.norm import norm_from_square, rkhs_norm
from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._problem.profiles import decay
from botorch_palm._rounding import gamma

_PANEL_WIDTH = 96


def localising_pays(component: CompiledComponent) -> bool:
    """Say whether the localised norm saves enough boxes to repay its N² for each."""
    return len(component) <= min(2048, 16 * len(component.factors[0].columns) ** 3)


class Tail:
    """The localised norm of `sum_i w_i exp(-rate d_i / 2)`, split at a degree.

    Let `M_m = sum_i w_i exp(-rate |y_i|²/2) y_i^m` and `E_m = rate^m |M_m|² / m!`.
    Expanding `exp(θ rate y_i·y_j)` shows that, for any `θ > 0`,

        sum_m θ^m E_m = v'K v,

    where `v_i = w_i exp(-(1 - θ) rate |y_i|²/2)`, and `K_ij = exp(-θ rate |y_i - y_j|²/2)`
    does not depend on the box. Weights that cancel in the function cancel here too, and
    `θ < 1` fades out distant terms.

    Args:
        component: Gives the centres and weights.
        theta: `θ`. It may be 1 only for an RBF component at rate 1.
        rate: The Gaussians' precision.
    """

    def __init__(
        self, component: CompiledComponent, theta: float, rate: float = 1.0
    ) -> None:
        self._component, self.theta, self.rate = component, theta, rate

    def __call__(
        self,
        geometry: Geometry,
        case: Tensor,
        series: Tensor,
        degree: int,
        faded: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Bound the square roots of `sum θ^m E_m` up to the degree, and over the rest.

        `series` is from a `MomentTable`, and `faded` is `v` if the caller has it. The rest
        is a difference of two nearly equal numbers, so the norm is rounded up and what is
        kept is rounded down.
        """
        component = self._component
        basis = monomials(len(geometry.lever), degree, series.device)
        weights = basis.factorials * (self.theta * self.rate) ** basis.degrees
        kept = (weights @ series.square()).sqrt_()
        # Shifting the moments from the origin loses digits in proportion to `lever`.
        lever = geometry.lever.square().sum(0).mul_(self.rate).sqrt_().add_(1).pow_(degree)
        error = lever.mul_(geometry.moment_error * component.size).add_(component.noise)
        error.add_(kept, alpha=gamma(2**15))  # It sums at most 20³ squares.
        norm, least = self._norm(geometry, case, faded), (kept - error).clamp_(min=0)
        return kept.add_(error), (norm - least).mul_(norm + least).clamp_(min=0).sqrt_()

    def _norm(self, geometry: Geometry, case: Tensor, faded: Tensor | None) -> Tensor:
        component = self._component
        if self.theta == 1:
            return component.per_box(self._global_norm, case)
        if faded is None:
            faded = decay(geometry.sq_dist, self.rate * (1 - self.theta) / 2)
            faded *= component.weights_of(case)
        square, terms = torch.zeros_like(geometry.radius_sq), faded.T.contiguous()
        for start, panel in self._panels:
            square += (panel @ terms[start:]).mul_(terms[start : start + len(panel)]).sum(0)
        return norm_from_square(square, terms.abs().sum(0), component)

    @cached_property
    def _global_norm(self) -> Tensor:
        return rkhs_norm(self._component)

    @cached_property
    def _panels(self) -> list[tuple[int, Tensor]]:
        return gram_panels(self._component, self.theta * self.rate, _PANEL_WIDTH)


def gram_panels(
    component: CompiledComponent, rate: float, width: int
) -> list[tuple[int, Tensor]]:
    """Return a Gaussian Gram matrix's upper triangle, as panels of rows and their starts.

    Entries beyond a panel's own square count twice, so a quadratic form keeps its value.
    """
    blocks = component.factors[0].pairwise_sq_dist()
    gram = torch.cat([decay(block, rate / 2) for _, block in blocks])
    width = -(-len(gram) // max(1, len(gram) // width))
    panels = []
    for start in range(0, len(gram), width):
        panels.append((start, gram[start : start + width, start:].clone()))
        panels[-1][1][:, width:] *= 2
    return panels


def exponential_tail(x: Tensor, degree: int) -> Tensor:
    """Bound `sum_{m>degree} x^m / m!`.

    Subtracting the head from `exp(x)` cancels for small `x`, where Lagrange's remainder
    is close instead.
    """
    head = torch.ones_like(x)
    for m in range(degree, 0, -1):
        head = head.mul_(x).div_(m).add_(1)
    exp = x.exp()
    lagrange = x.pow(degree + 1).mul_(exp).div_(math.factorial(degree + 1))
    return torch.minimum(exp.mul_(1 + gamma(16)).sub_(head), lagrange)

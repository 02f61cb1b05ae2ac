"""The shell bound: radial bounds around the incumbent, for all boxes at once."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.active_set import ActiveSet
from botorch_palm._bounding.bounds.radial import MAX_RADIUS, RadialBound, sphere_cost
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledComponent, CompiledMean
from botorch_palm._rounding import ROUND_UP, gamma

_MAX_TERMS = 1024
_MAX_COMPONENTS = 32
_MAX_COLUMNS = {1: 128, 2: 20}
# A component is smooth if the box is at most this share as wide for it as for the leading
# component.
_SMOOTH = 0.7
# Nothing is transferred along a column in which the leader is this much smoother.
_MAX_RATIO = 10
_REFINEMENTS = 7

Pair = tuple[Tensor, Tensor]


def shell_cost(mean: CompiledMean, copies: int) -> float:
    """Estimate the multiplications that `Shells` needs; infinite if it does not apply."""
    components = mean.components
    if not 0 < len(components) <= _MAX_COMPONENTS or not _leaders(mean):
        return torch.inf
    for component in components:
        factor = component.factors[0]
        if (
            not component.is_one_kernel
            or 1 not in factor.profile.remainders
            or len(component) > _MAX_TERMS
            or len(factor.columns) > _MAX_COLUMNS[copies]
        ):
            return torch.inf
    return sum(
        40 * sphere_cost(component, copies) + 4000 * len(component) ** 2 + 2e8
        for component in components
    )


def _leaders(mean: CompiledMean) -> list[int]:
    """List the components that see every column on which the mean depends."""
    seen = mean.precisions > 0
    needed = seen.any(0) if mean.slope is None else seen.any(0) | (mean.slope != 0)
    return (seen == needed).all(-1).nonzero()[:, 0].tolist()


class Shells:
    """The sum of a radial bound for each component, each in its own lengthscales.

    Alone, each component would slope at the anchor. So every other component transfers its
    slope to the leading one, which is the roughest. A smooth component also transfers its
    negative curvature and a quarter of its positive. What one component loses the other
    gains.

    A point in one of the leader's shells is, for another component, at a distance within a
    known range. The lowest floors over those distances add up to a bound.

    That often stays above the cutoff everywhere when one basin dominates the mean,
    as it does after a Bayesian optimisation loop, however many columns there are.

    Args:
        mean: Something for which `shell_cost` is finite, with one row of weights.
        active_set: The anchor and its root box. Boxes of other cases get no bound.
        copies: See `Spheres`.
    """

    def __init__(self, mean: CompiledMean, active_set: ActiveSet, copies: int) -> None:
        self._root_box, anchor = active_set.root_box, active_set.anchor
        # `CompiledMean.precisions` is clamped, so its ratios would not do for a proof.
        rates = anchor.new_zeros(len(mean.components), len(anchor))
        for row, component in zip(rates, mean.components, strict=True):
            row[list(component.factors[0].columns)] = 1 / component.factors[0].lengthscale
        widths = (rates * self._root_box.half_width).norm(dim=-1)
        first = max(_leaders(mean), key=lambda index: float(widths[index]))
        slope = torch.zeros_like(anchor) if mean.slope is None else mean.slope
        offset, bend = mean.offset[self._root_box.case] + slope @ anchor, slope.diag() * 0
        steps = (self._root_box.upper - self._root_box.lower)[0]
        size = offset.abs() + slope.abs() @ (anchor.abs() + steps)

        self._others, self._ratios = [], []
        for index, component in enumerate(mean.components):
            if index != first:
                is_smooth = bool(widths[index] <= _SMOOTH * widths[first])
                own_slope, own_bend = _transferred(component, active_set, is_smooth)
                is_seen = rates[index] <= _MAX_RATIO * rates[first]
                own_slope = own_slope * is_seen
                own_bend = own_bend * is_seen * is_seen[:, None]
                self._others.append(
                    RadialBound(component, -own_slope, -own_bend, active_set, copies)
                )
                slope, bend = slope + own_slope, bend + own_bend
                size += (own_slope.abs() + own_bend.abs() @ steps) @ steps
                self._ratios.append((rates[index] / rates[first]).square())
        self._leader = RadialBound(mean.components[first], slope, bend, active_set, copies)
        size += sum(component.size for component in mean.components)
        self._offset = offset - mean.error - gamma(len(anchor) + 2 * len(widths) + 8) * size
        farthest = torch.maximum(
            self._root_box.upper[0] - anchor, anchor - self._root_box.lower[0]
        )
        self._shares = (rates[first] * farthest).square() * ROUND_UP
        self.is_computed = False

    def might_clear(self, cutoff: float, deadline: float) -> bool:
        """Try a few spheres, to see whether the whole bound could end the search."""
        if self._leader.reach > MAX_RADIUS:
            return False
        shares = (
            self._offset.new_tensor([0.3, 1.2, 2.5]).div_(self._leader.reach).clamp_(max=1)
        )
        values = (
            one.on(shares * one.reach, deadline) for one in (self._leader, *self._others)
        )
        return bool(sum(values, self._offset).min() >= cutoff)

    def compute(self, cutoff: float, deadline: float) -> None:
        """Compute the radial bounds, and halve the shells that are too thick to close.

        Spheres that are not reached in time bound nothing.
        """
        leader, self.is_computed = self._leader, True
        distances = leader.distances(self._root_box)
        for radial in (leader, *self._others):
            radial.start(deadline)
        for _ in range(_REFINEMENTS):
            on_spheres = leader.values + self._offset
            for other, ends in self._ranges(leader.radii, leader.radii):
                on_spheres += other.between(*ends, other.floors + other.sags)
            # Once a sphere fails, the shells can only tighten the reported bound.
            lowest = float(on_spheres.min())
            wanted = min(cutoff, lowest - 0.1 * (cutoff - lowest))
            coarse = self._by_shell(self._root_box, *distances)[0] + self._offset < wanted
            if not coarse.any():
                break
            room = (on_spheres[1:].minimum(on_spheres[:-1]) - wanted)[coarse, None]
            for other, ends in self._ranges(*(edge[coarse] for edge in leader.edges())):
                inner, outer = other.edges()
                meets = (inner <= ends[1][:, None]) & (ends[0][:, None] <= outer)
                is_thick = other.sags * (2 * len(self._others) + 2) > room
                other.halve((meets & is_thick).any(0), deadline)
            leader.halve(coarse, deadline)

    def __call__(self, boxes: Boxes) -> Tensor:
        """Return the lowest bound of the computed shells that each box meets."""
        distances = self._leader.distances(boxes)
        bound = self._by_shell(boxes, *distances).amin(-1) + self._offset
        farthest = distances[1][:, 0] * ROUND_UP
        is_covered = (farthest <= self._leader.radii[-1]) & (
            boxes.case == self._root_box.case
        )
        bound -= gamma(len(self._others) + 2) * bound.abs()
        return bound.where(is_covered, -torch.inf)

    def _by_shell(self, boxes: Boxes, nearest: Tensor, farthest: Tensor) -> Tensor:
        """Bound the components' sum where each box meets each of the leader's shells."""
        inner, outer = self._leader.edges()
        floors = self._leader.floors.expand(len(boxes), -1)
        for other, (least, most) in self._ranges(inner, outer):
            own = other.distances(boxes)
            ends = own[0].maximum(least), own[1].minimum(most)
            floors = floors + other.between(*ends, other.floors)
        floors = floors.nan_to_num(-torch.inf, torch.inf, -torch.inf)
        return floors.masked_fill_((inner > farthest) | (outer < nearest), torch.inf)

    def _ranges(self, inner: Tensor, outer: Tensor) -> Iterator[tuple[RadialBound, Pair]]:
        """Yield each other component, with its distances given the leader's ranges.

        Column `j` adds `z_j <= share_j` to the leader's squared distance, and `ρ_j z_j` to
        the other's. For any `μ >= 0`, that sum is `μ Σ z_j + Σ (ρ_j - μ) z_j`, whose last
        terms lie between `(ρ_j - μ) share_j` and zero. The best `μ` is one of the `ρ_j`.
        """
        for other, ratios in zip(self._others, self._ratios, strict=True):
            ratios, shares = ratios[~ratios.isnan()], self._shares[~ratios.isnan()]
            below, above = ratios / ROUND_UP, ratios * ROUND_UP
            loss = (below[:, None] - below).clamp_(min=0) @ shares * ROUND_UP
            gain = (above - above[:, None]).clamp_(min=0) @ shares * ROUND_UP
            least = inner[:, None].square() * below / ROUND_UP - loss
            most = outer[:, None].square() * above + gain
            least = least.nan_to_num_(0.0, 0.0).amax(-1).clamp_(min=0)
            most = most.nan_to_num_(torch.inf, torch.inf).amin(-1)
            yield other, (least.sqrt_() / ROUND_UP, most.sqrt_() * ROUND_UP)


def _transferred(
    component: CompiledComponent, active_set: ActiveSet, is_smooth: bool
) -> tuple[Tensor, Tensor]:
    """Return the slope and the quadratic form that a component transfers to the leader.

    Any are valid, so differences of gradients will do.
    """
    anchor, factor = active_set.anchor, component.factors[0]
    columns, scale = list(factor.columns), factor.lengthscale
    steps = anchor.new_zeros(len(columns) + 1, len(anchor))
    steps[1:, columns] = (1e-4 * scale).diag()
    gradients = component.value_and_gradient(
        anchor + steps, active_set.root_box.case.expand(len(steps))
    )[1]
    bend = torch.zeros_like(anchor).diag()
    hessian = (gradients[1:] - gradients[0])[:, columns] * (scale * 1e4)
    if is_smooth and hessian.isfinite().all():
        values, vectors = torch.linalg.eigh((hessian + hessian.T) / 4)
        own = (vectors * values.minimum(values / 4)) @ vectors.T / (scale[:, None] * scale)
        bend[torch.tensor(columns, device=bend.device)[:, None], columns] = (
            own + own.T
        ) / 2
    return gradients[0].nan_to_num(0.0, 0.0, 0.0), bend

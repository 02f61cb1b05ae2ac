"""The relaxation of several objectives: half-planes that rule out a staircase's corners."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.lagrangian import lagrangian
from botorch_palm._bounding.algebra.minimization import negative_range, separate
from botorch_palm._bounding.algebra.polynomial import Polynomial
from botorch_palm._bounding.algebra.reduction import quadratic_under
from botorch_palm._bounding.algebra.scalarisation import separating_weights
from botorch_palm._bounding.choice.cascade import Cuts
from botorch_palm._bounding.choice.leaves import Enclosure
from botorch_palm._bounding.choice.relaxation import (
    Relaxation,
    is_infeasible,
    minimised,
    objective_bound,
)
from botorch_palm._compiled.boxes import Assessment, Boxes
from botorch_palm._compiled.expression import CompiledExpression
from botorch_palm._compiled.front import (
    FAR,
    MAX_PAIRS,
    SATURATED,
    CompiledFront,
    in_tolerances,
)
from botorch_palm._compiled.problem import CompiledProblem, Quantity
from botorch_palm._rounding import gamma


class FrontRelaxation(Relaxation):
    """Bounds a `CompiledFront`, with the stages and constraints of a single objective.

    Take a quadratic `q_j` below each objective `y_j`. For weights `w >= 0` that add up to
    1, and any corner `u`,

        max_j (y_j - u_j) >= w·y - w·u >= min_s w·q(s) - w·u.

    The best of a few weights bounds each corner, and the lowest corner bounds the box. Each
    objective alone leaves an error of first order. The weights that suit the lowest corner
    make it of second order.

    A point whose excess is below the cutoff has `w·q <= w·u + cutoff` for a corner that is
    not ruled out, so the highest such `w·u` gives a cut, which trims the box.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        super().__init__(problem)
        assert isinstance(problem.objective, CompiledFront)
        self._front = problem.objective

    def _chunks(self, rows: Tensor) -> tuple[Tensor, ...]:
        most = max(1, 2 * MAX_PAIRS // len(self._front.staircase.corners))
        chunks = super()._chunks(rows)
        return tuple(some for c in chunks for some in c.chunk(-(-len(c) // most)))

    def _apply(
        self, stage: int, boxes: Boxes, cutoff: float, deadline: float
    ) -> Assessment:
        front, linear, count = self._front, self._problem.space.linear, len(boxes)
        known = self._composition.enclose(stage, boxes)
        constraints = self._constraint_cuts(stage, boxes, known, deadline)
        objectives = [self._below(f, stage, boxes, known) for f in front.objectives]
        groups = [o.conditions for o in objectives] + [c.polynomials for c in constraints]
        groups.append(self._combined(groups, boxes, cutoff))
        cuts = [quadratic_under(q) for group in groups for q in group]
        unders, floors = zip(*map(_finite, objectives, front.scales), strict=True)
        zero = Polynomial.of_constant(torch.zeros_like(floors[0]), boxes.lower.shape[1])
        unders = tuple(q.plus(zero) for q in unders)

        def separated(sums: Sequence[Polynomial]) -> tuple[Polynomial, Tensor, Tensor]:
            """Return separable quadratics below the sums, their minima and minimisers."""
            if cuts or linear is not None:
                sums = [lagrangian(q, cuts, linear, boxes) for q in sums]
            separable, s = separate(Polynomial.stack(sums))
            return separable, negative_range(separable)[0], s

        separable, least, _ = separated(unders)
        ideal = least.view(-1, count).T.maximum(torch.stack(floors, -1))
        pairs = _Pairs(ideal, front.staircase.corners, cutoff)
        weights = separating_weights(unders, pairs.lowest(), cuts, linear, boxes)
        total = reduce(Polynomial.plus, map(Polynomial.times, unders, weights.T))
        weighted, least, s = separated([total])
        pairs.raise_to(weights, least)

        sums = *separable.split(count), weighted
        trims = map(Polynomial.plus, sums, map(zero.lowered, pairs.levels(weights)))
        lowest, trimmed, _ = minimised([*cuts, *trims], boxes)
        bound = pairs.bounds().masked_fill_((trimmed.lower > trimmed.upper).any(-1), cutoff)
        if front.joint is not None:
            joint = self._composition.cuts(front.joint, boxes, cutoff, known)
            excesses = minimised([*joint.polynomials, *joint.conditions], boxes)[0]
            bound = bound.fmax(objective_bound(joint, excesses, cutoff, cutoff))
        bound[is_infeasible(constraints, lowest[: len(cuts)])] = self._problem.ceiling
        return Assessment(trimmed, bound, boxes.point(s.T.nan_to_num(0.0)))

    def _below(
        self, objective: Quantity, stage: int, boxes: Boxes, known: dict[int, Enclosure]
    ) -> Cuts:
        """Return polynomials below an objective itself."""
        if isinstance(objective, CompiledExpression):
            return self._composition.cuts(objective, boxes, math.inf, known)
        under = self._own[id(objective)].under(stage, boxes)
        return Cuts([under], only_sign_is_valid=False)


def _finite(below: Cuts, scale: Tensor) -> tuple[Polynomial, Tensor]:
    """Return finite quadratics below an objective `in_tolerances`, and constants."""
    under, floor = reduce(Polynomial.tighter, below.polynomials), below.floor
    floor = torch.full_like(under.constant, -torch.inf) if floor is None else floor
    floor = in_tolerances(floor, scale).nan_to_num(-FAR, 2 * FAR, -FAR)
    floor -= gamma(2) * floor.abs()
    under = quadratic_under(under).times(scale)
    flat = Polynomial.of_constant(floor, under.dim)
    return under.where(under.size() < SATURATED, flat), floor


class _Pairs:
    """The pairs of a box and a corner that are not yet ruled out, each with its bound."""

    def __init__(self, ideal: Tensor, corners: Tensor, cutoff: float) -> None:
        """Start from `B x k` lower bounds on the objectives."""
        self._count, self._cutoff = len(ideal), cutoff
        # This covers a sum of `k` terms, and the rounding in the weights' sum of 1.
        self._error = gamma(4 * corners.shape[1] + 16)
        corners = (corners + self._error * corners.abs()).T.contiguous()
        limits = ideal - cutoff - gamma(4) * (ideal.abs() + abs(cutoff))
        below = map(torch.lt, limits.T[..., None], corners)
        self._boxes, rows = reduce(torch.logical_and, below).nonzero().T.contiguous()
        self._corners = [own.index_select(0, rows) for own in corners]
        excesses = map(Tensor.sub_, map(self._of_pairs, ideal.T), self._corners)
        excess = reduce(torch.maximum, excesses)
        self._bounds = excess.sub_(excess.abs(), alpha=gamma(2))

    def bounds(self) -> Tensor:
        """Return each box's least bound. A corner that was ruled out has the cutoff."""
        least = self._bounds.new_full((self._count,), self._cutoff)
        return least.scatter_reduce_(0, self._boxes, self._bounds, "amin")

    def lowest(self) -> Tensor:
        """Return each box's corner of least bound, as `B x k`."""
        rows = (self._bounds == self._of_pairs(self.bounds())).nonzero()[:, 0]
        if len(rows) == 0:
            return self._bounds.new_zeros(self._count, len(self._corners))
        last = self._boxes.new_zeros(self._count)
        last.scatter_reduce_(0, self._boxes[rows], rows, "amax")
        return torch.stack([own[last] for own in self._corners], -1)

    def raise_to(self, weights: Tensor, least: Tensor) -> None:
        """Use that `weights·y >= least` on each box."""
        least = self._of_pairs(least - self._error * least.abs())
        bounds = self._bounds.fmax(least.sub_(self._weighted(weights)))
        rows = (bounds < self._cutoff).nonzero()[:, 0]
        self._boxes, self._bounds, *self._corners = (
            own.index_select(0, rows) for own in (self._boxes, bounds, *self._corners)
        )

    def levels(self, weights: Tensor) -> list[Tensor]:
        """Return for each box a number above `w·(u + cutoff)` for all its corners.

        The weights `w` are each objective alone, and then these.
        """
        none, shift = self._bounds.new_full((self._count,), -FAR), self._cutoff
        return [
            none.scatter_reduce(0, self._boxes, sums, "amax")
            + (shift + self._error * abs(shift))
            for sums in (*self._corners, self._weighted(weights))
        ]

    def _weighted(self, weights: Tensor) -> Tensor:
        terms = map(Tensor.mul_, map(self._of_pairs, weights.T), self._corners)
        return reduce(Tensor.add_, terms)

    def _of_pairs(self, of_boxes: Tensor) -> Tensor:
        return of_boxes.contiguous().index_select(0, self._boxes)

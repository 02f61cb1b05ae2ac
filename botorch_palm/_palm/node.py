"""The paper's hybrid relaxation of one box (its sections 3.3 and 3.4)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_palm._bounding.algebra.geometry import Geometry
from botorch_palm._bounding.bounds.analytic import Analytic
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._palm.envelopes import Envelopes, build_envelopes, variable
from botorch_palm._problem.factor import Factor


@dataclass(frozen=True)
class Important:
    """One component's important terms, and their envelopes."""

    factor: Factor
    envelopes: Envelopes


@dataclass(frozen=True)
class PiecewiseRelaxation:
    """`constant + linear·s + sum of envelopes`, which lies below the mean on a box.

    Attributes:
        box: The box.
        constant: Holds the analytic bound of every unimportant term.
        linear: `d`.
        important: The other terms.
        analytic_bound: What the analytic bound gives for all terms.
        was_capped: Whether terms that passed the threshold had to be left out.
    """

    box: Boxes
    constant: float
    linear: Tensor
    important: tuple[Important, ...]
    analytic_bound: float
    was_capped: bool

    def __call__(self, x: Tensor) -> Tensor:
        """Evaluate the relaxation at `n x d` points of the box."""
        s = ((x - self.box.center) / self.box.half_width).nan_to_num_(0)
        total = self.constant + s @ self.linear
        for terms in self.important:
            factor = terms.factor
            at = variable(factor.profile, factor.sq_dist(factor.select(x)))
            total += terms.envelopes(at.T).sum(0)
        return total


def relax(
    mean: CompiledMean, box: Boxes, threshold: float, segments: int, most: int | None
) -> PiecewiseRelaxation:
    """Give envelopes to the terms with β at least `threshold`, or the `most` largest."""
    constant = float(mean.offset[box.case]) - mean.noise
    linear = torch.zeros_like(box.lower[0])
    if mean.slope is not None:
        constant += float(box.center[0] @ mean.slope)
        linear = box.half_width[0] * mean.slope
    analytic_bound = constant - float(linear.abs().sum())
    if not mean.components:
        return PiecewiseRelaxation(
            box, constant, linear, (), analytic_bound, was_capped=False
        )

    pairs = [Analytic(component).floors_and_scores(box) for component in mean.components]
    floors, scores = (torch.cat(rows, -1)[0] for rows in zip(*pairs, strict=True))
    chosen = scores >= threshold
    was_capped = most is not None and int(chosen.sum()) > most
    if was_capped:
        chosen[scores.argsort(descending=True)[most:]] = False

    important = []
    masks = chosen.split([len(component) for component in mean.components])
    for component, mask in zip(mean.components, masks, strict=True):
        geometry = Geometry(component.factors[0], box)
        nearest, farthest = geometry.nearest_sq_dist()[0], geometry.farthest_sq_dist()[0]
        # Gurobi cannot resolve a distance that hardly varies, or one that is immense.
        mask &= (farthest - nearest > 1e-9 * (1 + farthest)) & (farthest < 1e5)
        if mask.any():
            factor = component.factors[0].take(mask)
            weights = component.weights_of(box.case)[0]
            ranges = nearest[mask], farthest[mask]
            envelopes = build_envelopes(factor.profile, weights[mask], *ranges, segments)
            important.append(Important(factor, envelopes))
    return PiecewiseRelaxation(
        box=box,
        constant=constant + float(floors[~chosen].sum()),
        linear=linear,
        important=tuple(important),
        analytic_bound=analytic_bound + float(floors.sum()),
        was_capped=was_capped,
    )

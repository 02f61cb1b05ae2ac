"""How much of a search is left."""

from __future__ import annotations

import time

import torch
from torch import Tensor

from botorch_palm._result import Forecast
from botorch_palm._search.closed_form import ClosedForm
from botorch_palm._search.tree import Tree

_PROBES = 64


def forecast(tree: Tree, seconds_per_box: float, deadline: float) -> Forecast | None:
    """Follow a sample of the open boxes down, a level at a time, until all are closed.

    Each box in the sample stands for `weight` boxes, and so do its children. Thinning the
    sample keeps the weights' expected sum, so the count is unbiased (Knuth's estimator,
    with resampling). It leaves out what a better point or the shell bound may yet save. The
    search itself is not changed.

    A front or a cover prunes more with each point that it gains, so it gets no forecast.
    """
    incumbent = tree.incumbent
    if not (
        isinstance(tree.method, ClosedForm) and incumbent.exists and incumbent.is_one_point
    ):
        return None
    started, cutoff = time.monotonic(), tree.cutoff
    relaxation, generator = tree.method.relaxation.fork(), torch.Generator().manual_seed(0)
    boxes, splits, bounds = tree.frontier.boxes, tree.frontier.splits, tree.frontier.bounds
    weights = (bounds < cutoff).double()
    total, probed, count = 0.0, 0, min(_PROBES, tree.method.max_batch // 2)
    while weights.any() and time.monotonic() < deadline:
        rows, weights = _thinned(weights, cutoff - bounds, count, generator)
        children, parents = tree.brancher.split(boxes[rows], splits[rows])
        children, weights = tree.feasible(children, weights[parents])
        if len(children) == 0:
            break
        total, probed = total + float(weights.sum()), probed + len(children)
        result = relaxation.assess(children, cutoff, deadline)
        assert result.splits is not None
        boxes, splits, bounds = result.boxes, result.splits, result.bound
        weights.masked_fill_((bounds >= cutoff) | tree.brancher.is_exhausted(children), 0)
    if probed == 0:
        return None
    pace = min(seconds_per_box, (time.monotonic() - started) / probed)
    return Forecast(total, total * pace, is_whole=not weights.any())


def divided_columns(tree: Tree) -> list[int]:
    """Return up to three columns along which the open boxes multiply, the worst first.

    A column multiplies them by about the number of lengthscales that they span in it.
    """
    boxes = tree.open_boxes
    if len(boxes) == 0:
        return []
    spans = (boxes.upper.amax(0) - boxes.lower.amin(0)) * tree.problem.resolution
    worst = spans.argsort(descending=True, stable=True)[:3].tolist()
    return [column for column in worst if spans[column] > spans.max() / 4]


def _thinned(
    weights: Tensor, deficits: Tensor, count: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Keep about `count` rows, evenly over the deficits, and favour the larger ones."""
    rows = weights.nonzero()[:, 0]
    if len(rows) <= count:
        return rows, weights[rows]
    deficits, order = deficits[rows].nan_to_num(1e9).clamp_(max=1e9).sort()
    rows, typical = rows[order], deficits[len(rows) // 2]
    scores = weights[rows] * deficits.clamp_(typical / 4, typical * 4)
    chances = (scores * (count / scores.sum())).clamp_(max=1)
    ends = chances.cumsum(0) + float(torch.rand((), generator=generator, device="cpu"))
    is_kept = ends.floor() > (ends - chances).floor()
    return rows[is_kept], (weights[rows] / chances)[is_kept]

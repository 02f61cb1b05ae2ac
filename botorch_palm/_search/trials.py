"""Trial points that local search misses: on jumps, and toward an origin."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._search.descent import Descent
from botorch_palm._search.incumbent import Incumbent, beside
from botorch_palm._search.local import LocalProblem

# So many corners of a box are tried.
_CORNERS = 16
# The edge of a domain is located to so many bits.
_BISECTIONS = 36
# A column is small within this share of its half-width, and is halved so many times.
_SMALL, _HALVINGS = 0.2, 24
# The small columns' direction is turned so many ways, in each round that gains so much.
_TURNS, _ROUNDS, _GAIN = 512, 30, 1e-9


def try_corners(incumbent: Incumbent, boxes: Boxes) -> None:
    """Try the boxes' centres, their points nearest to zero and some of their corners."""
    nearest = torch.zeros_like(boxes.lower).clamp(boxes.lower, boxes.upper)
    points = torch.cat([boxes.center, nearest, *_corners(boxes)])
    incumbent.take(points, boxes.case.repeat(_CORNERS + 2))


def _corners(boxes: Boxes) -> Tensor:
    is_upper = SobolEngine(boxes.lower.shape[1]).draw(_CORNERS) >= 0.5
    return boxes.upper.where(is_upper[:, None].to(boxes.case.device), boxes.lower)


def try_edges(incumbent: Incumbent, boxes: Boxes) -> None:
    """Bisect from each box's best corner toward one that has no value.

    A root is infinitely steep at the edge of its domain, so only points within a few
    roundings of that edge come close to its best value.
    """
    corners, case = _corners(boxes), boxes.case
    merits = incumbent.merit(corners.flatten(0, 1), case.repeat(_CORNERS))
    merits = merits.view(_CORNERS, -1)
    (least, best), (most, worst) = merits.min(0), merits.max(0)
    rows = (least.isfinite() & most.isinf()).nonzero()[:, 0]
    if len(rows) == 0:
        return
    inside, outside = corners[best[rows], rows], corners[worst[rows], rows]
    case = case[rows]
    for _ in range(_BISECTIONS):
        middle = inside.lerp(outside, 0.5)
        has_value = incumbent.merit(middle, case).isfinite()[:, None]
        inside, outside = middle.where(has_value, inside), outside.where(has_value, middle)
    incumbent.take(inside, case)


def try_projected(incumbent: Incumbent, boxes: Boxes, deadline: float) -> None:
    """Try the nearest points to the boxes' centres that meet the smooth constraints.

    A descent from there may cross a jump, and end where no point is feasible.
    """
    if incumbent.problem.is_constrained:
        smooth = incumbent.problem.space.smooth(boxes.center, boxes.case)
        points = boxes.center.clamp(smooth.lower, smooth.upper)
        points = Descent(incumbent.problem, smooth).project(points, deadline)
        incumbent.take(points, boxes.case)


def try_towards_zero(incumbent: Incumbent) -> None:
    """Scale the best point's small columns, apart and then together, while that gains.

    Local search cannot follow a ray to an origin, where the curvature has no bound.
    """
    engine = SobolEngine(incumbent.problem.dim, scramble=True, seed=0)
    lengths = torch.logspace(0, -5, _TURNS).to(incumbent.point)[:, None]
    halved = 0.5 ** torch.arange(1, _HALVINGS + 1).to(lengths)[:, None]
    for _ in range(_ROUNDS):
        before = incumbent.value
        _try_scaled(incumbent, 1 + lengths * (engine.draw(_TURNS).to(lengths) - 0.5))
        if incumbent.value > before - _GAIN:
            break
    _try_scaled(incumbent, halved)


def _try_scaled(incumbent: Incumbent, factors: Tensor) -> None:
    case, point = incumbent.case, incumbent.point
    root = incumbent.problem.space.roots[case : case + 1]
    if (is_small := point.abs() < _SMALL * root.half_width).any():
        points = (factors * point).where(is_small, point).clamp(root.lower, root.upper)
        incumbent.take(points, root.case.expand(len(points)))


def try_between(incumbent: Incumbent, box: Boxes) -> None:
    """Try points ever nearer to a small box, on the segment from the best point.

    The box may be the tip of a thin feasible set, which random points miss.
    """
    if incumbent.exists and int(box.case) == incumbent.case:
        shares = 0.5 ** torch.arange(1, 2 * _HALVINGS).to(box.center)[:, None]
        points = box.center.lerp(incumbent.point, shares)
        incumbent.take(points, box.case.expand(len(points)))


def try_around(incumbent: Incumbent, box: Boxes, deadline: float) -> None:
    """Try points around a small box, and descend from the best, short of any jump."""
    problem = incumbent.problem
    points, case = beside(problem, box.center[0], int(box.case), reach=1)
    points = torch.cat([box.center, problem.space.snap(points, case)])
    case = box.case.expand(len(points))
    incumbent.take(points, case)
    if incumbent.polishes:
        start = points[incumbent.merit(points, case).argmin(), None]
        smooth = problem.space.smooth(start, box.case)
        point = LocalProblem(problem, smooth, start[0]).solve(deadline)
        incumbent.take(point[None], box.case)

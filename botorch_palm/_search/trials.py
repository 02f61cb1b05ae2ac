"""Trial points that local search misses: on jumps and faces, and toward an origin."""

from __future__ import annotations

from itertools import product

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._search.incumbent import Incumbent, beside
from botorch_palm._search.local import LocalProblem

# So many corners of a box are tried, and faces of the first so many columns.
_CORNERS, _FACES = 16, 16
# A step of this share of a column's half-width has crossed a jump if it loses so much.
_STEP, _JUMP = 1e-6, 1e-2
# A column is small within this share of its half-width, and is halved so many times.
_SMALL, _HALVINGS = 0.2, 24


def try_corners(incumbent: Incumbent, boxes: Boxes) -> None:
    """Try the boxes' centres, their points nearest to zero and some of their corners."""
    lower, upper = boxes.lower, boxes.upper
    is_upper = SobolEngine(lower.shape[1]).draw(_CORNERS).to(lower.device) >= 0.5
    corners = upper.where(is_upper[:, None], lower).flatten(0, 1)
    points = torch.cat([boxes.center, torch.zeros_like(lower).clamp(lower, upper), corners])
    incumbent.take(points, boxes.case.repeat(_CORNERS + 2))


def try_towards_zero(incumbent: Incumbent) -> None:
    """Halve the best point's small columns again and again, which keeps their ratios.

    Local search cannot follow such a ray, on which the curvature grows without bound.
    """
    case, point = incumbent.case, incumbent.point
    root = incumbent.problem.space.roots[case : case + 1]
    is_small = point.abs() < _SMALL * root.half_width
    factors = 0.5 ** torch.arange(1, _HALVINGS + 1).to(point)[:, None]
    points = (factors * point).where(is_small, point).clamp(root.lower, root.upper)
    incumbent.take(points, root.case.expand(_HALVINGS))


def try_faces(incumbent: Incumbent, deadline: float) -> None:
    """Descend on faces of the first root, as a step at zero may allow only those."""
    root = incumbent.problem.space.roots[:1]
    is_held = torch.eye(incumbent.problem.dim, dtype=torch.bool, device=root.case.device)
    for held, end in product(is_held[:_FACES], (root.lower, root.upper)):
        lower, upper = end.where(held, root.lower), end.where(held, root.upper)
        face = Boxes(lower, upper, root.case)
        _descend(incumbent, face, face.center[0], deadline)


def try_around(incumbent: Incumbent, box: Boxes, deadline: float) -> None:
    """Try points around a small box, and descend from the best, short of any jump."""
    points, case = _along_faces(incumbent.problem, box)
    points = incumbent.problem.space.snap(points, case)
    incumbent.take(points, case)
    start = points[incumbent.merit(points, case).argmin()]
    _descend(incumbent, _before_jumps(incumbent, start, box.case), start, deadline)


def _descend(incumbent: Incumbent, box: Boxes, start: Tensor, deadline: float) -> None:
    if incumbent.polishes:
        point = LocalProblem(incumbent.problem, box, start).solve(deadline)
        incumbent.take(point[None], box.case)


def _along_faces(problem: CompiledProblem, box: Boxes) -> tuple[Tensor, Tensor]:
    """Return points around a small box, each with one column kept at one of its ends.

    The box may lie where `x == 0.3` meets another constraint, which its corners miss.
    """
    around, _ = beside(problem, box.lower[0], int(box.case), reach=1)
    is_kept = torch.eye(problem.dim, dtype=torch.bool, device=around.device)[:_FACES, None]
    points = torch.cat([end.where(is_kept, around) for end in (box.lower, box.upper)])
    return points.flatten(0, 1), box.case.expand(points.shape[:2].numel())


def _before_jumps(incumbent: Incumbent, point: Tensor, case: Tensor) -> Boxes:
    """Return the point's root, less each side on which a jump for the worse lies next.

    A descent that sees only gradients would step over it, and then do nothing but return.
    """
    root = incumbent.problem.space.decided(point[None], case)
    steps = torch.diag(_STEP * root.half_width[0])
    trials = torch.cat([point[None], point - steps, point + steps])
    merit = incumbent.merit(trials.clamp_(root.lower, root.upper), case.expand(len(trials)))
    below, above = (merit[1:] > merit[0] + _JUMP).view(2, -1)
    return Boxes(point.where(below, root.lower), point.where(above, root.upper), case)

"""Following the lowest box down, to a point on a jump or to a box that cannot close."""

from __future__ import annotations

import math
import time
from itertools import product

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._search.incumbent import Incumbent, beside
from botorch_palm._search.local import LocalProblem
from botorch_palm._search.tree import Tree

# Each step keeps so many boxes, bisects each so many times, and tries so many corners.
_BEAM, _SPLITS, _CORNERS = 3, 6, 16
# At its end, it tries points on the faces of the first so many columns.
_FACES = 16
# A step of this share of a column's range has crossed a jump if it loses so much.
_STEP, _JUMP = 1e-6, 1e-2
# A column is small within this share of its half-width, and is halved so many times.
_SMALL, _HALVINGS = 0.2, 24
# Floats are dense near zero. There, a box of this many lengthscales counts as a point.
_POINT = 1e-30
# The number of boxes at the first dive: with a jump or a singularity, and otherwise.
_EARLY, _LATE = 1024, 32768
# A search ends if it could not take more than this share off its gap.
_WORTHWHILE = 0.1
# With no feasible point, it ends when so many dives in a row have got stuck.
_WITHOUT_POINT = 3


class Diver:
    """A depth-first descent from the lowest open box, each time the tree has doubled.

    Breadth-first, the boxes along a jump or a pole multiply long before one of them is
    small. A dive gets to the resolution of float64 in a few dozen batches. Its corners
    find the points that local search cannot, such as those at which `x == 0.3`. If its last
    box is still open, then no amount of splitting will lift the bound above that box's.

    It leaves the frontier as it is, so the proof does not depend on it.
    """

    def __init__(self, tree: Tree) -> None:
        self._tree, self._times_stuck = tree, 0
        expressions = tree.problem.expressions
        self._first: float = math.inf
        if expressions and tree.incumbent.is_one_point:
            is_rough = any(e.formula.has_conditions for e in expressions)
            self._first = _EARLY if is_rough else _LATE

    def is_hopeless(self, max_nodes: float, deadline: float) -> bool:
        """Dive, unless it is too early. Say whether the search should give up."""
        tree = self._tree
        if tree.num_nodes < self._first:
            return False
        if tree.incumbent.exists:
            tree.incumbent.take(*_towards_zero(tree.incumbent))
        elif tree.incumbent.polishes:
            self._search_faces(deadline)
        lowest, stuck = tree.frontier.lowest(), self._dive(max_nodes, deadline)
        self._times_stuck = self._times_stuck + 1 if stuck < math.inf else 0
        if stuck == math.inf or not tree.incumbent.exists:
            return self._times_stuck >= _WITHOUT_POINT
        # A better point may yet prune a finite bound, so the search gets one more turn.
        return stuck == -math.inf or (
            self._times_stuck > 1
            and stuck - lowest <= _WORTHWHILE * (tree.incumbent.value - lowest)
        )

    def _dive(self, max_nodes: float, deadline: float) -> float:
        """Return the bound of a box that cannot close, or infinity if none is found."""
        tree = self._tree
        boxes, bounds = tree.frontier.boxes, tree.frontier.bounds
        last, stuck = None, math.inf
        while time.monotonic() < deadline:
            rows = bounds.argsort(stable=True)[:_BEAM]
            if len(rows):
                tree.incumbent.take(*_corners(boxes[rows]))
            rows = rows[bounds[rows] < tree.cutoff]
            if len(rows) == 0:
                break
            boxes, bounds = boxes[rows], bounds[rows]
            size = ((boxes.upper - boxes.lower) * tree.problem.resolution).amax(-1)
            is_point = tree.brancher.is_exhausted(boxes) | (size < _POINT)
            last = boxes[is_point][:1] if is_point.any() else boxes[:1]
            if is_point.any():
                stuck = float(bounds[is_point].min())
                break
            children, parents = tree.brancher.split(boxes, torch.full_like(rows, _SPLITS))
            boxes, bounds = tree.feasible(children, bounds[parents])
            if not 0 < len(boxes) <= max_nodes - tree.num_nodes:
                break
            result = tree.method.assess(boxes, tree.cutoff, tree.incumbent, deadline)
            tree.num_nodes += len(boxes)
            bounds = bounds.fmax(result.bound)
        if last is not None:
            self._search_around(last, deadline)
        return stuck if stuck < tree.cutoff else math.inf

    def _search_faces(self, deadline: float) -> None:
        """Descend on faces of the first root, as a step at zero may allow only those."""
        problem = self._tree.problem
        root = problem.space.roots[:1]
        is_held = torch.eye(problem.dim, dtype=torch.bool, device=root.case.device)
        for held, end in product(is_held[:_FACES], (root.lower, root.upper)):
            face = Boxes(
                end.where(held, root.lower), end.where(held, root.upper), root.case
            )
            point = LocalProblem(problem, face, face.center[0]).solve(deadline)
            self._tree.incumbent.take(point[None], root.case)

    def _search_around(self, box: Boxes, deadline: float) -> None:
        """Try points around a small box, and descend from the best, short of any jump."""
        incumbent, problem = self._tree.incumbent, self._tree.problem
        points, case = _along_faces(problem, box)
        incumbent.take(points, case)
        if incumbent.polishes:
            points = problem.space.snap(points, case)
            start = points[incumbent.merit(points, case).argmin()]
            local = LocalProblem(problem, _before_jumps(incumbent, start, box.case), start)
            incumbent.take(local.solve(deadline)[None], box.case)


def _corners(boxes: Boxes) -> tuple[Tensor, Tensor]:
    """Return the boxes' centres, their points nearest to zero and some of their corners."""
    lower, upper = boxes.lower, boxes.upper
    is_upper = SobolEngine(lower.shape[1]).draw(_CORNERS).to(lower.device) >= 0.5
    corners = upper.where(is_upper[:, None], lower).flatten(0, 1)
    points = torch.cat([boxes.center, torch.zeros_like(lower).clamp(lower, upper), corners])
    return points, boxes.case.repeat(_CORNERS + 2)


def _towards_zero(incumbent: Incumbent) -> tuple[Tensor, Tensor]:
    """Halve the best point's small columns again and again, which keeps their ratios.

    Local search cannot follow such a ray, on which the curvature grows without bound.
    """
    case, point = incumbent.case, incumbent.point
    root = incumbent.problem.space.roots[case : case + 1]
    is_small = point.abs() < _SMALL * root.half_width
    factors = 0.5 ** torch.arange(1, _HALVINGS + 1).to(point)[:, None]
    points = (factors * point).where(is_small, point).clamp(root.lower, root.upper)
    return points, root.case.expand(_HALVINGS)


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

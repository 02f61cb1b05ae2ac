"""What the shell bound is applied to, and when it is worth its cost."""

from __future__ import annotations

from dataclasses import replace

import torch
from scipy.optimize import nnls
from torch import Tensor

from botorch_palm._bounding.algebra.surroundings import Surroundings
from botorch_palm._bounding.bounds.shells import Shells, shell_cost
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._rounding import gamma
from botorch_palm._search.incumbent import Incumbent

# A box costs about this many multiplications for each unit of `CompiledProblem.work`.
_OPERATIONS = 100
# The shell bound is tried, and later traced regardless, once the search has cost these
# multiples of it.
_TRY_SHELLS, _TRACE_SHELLS = 0.25, 8
# A constraint is active within this much of zero.
_ACTIVE = 1e-6
_CHUNK = 4096


class ShellSchedule:
    """Keeps the shell bound's cost in proportion to the search's.

    It is tried on a few spheres early. If they fail, it can still narrow the gap of a
    search that will not finish, so it is traced much later if the tree still grows.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem = problem
        self._shells: dict[int, Shells] = {}
        self._anchor_value = torch.inf

    def review(
        self,
        boxes: Boxes,
        cutoff: float,
        incumbent: Incumbent,
        num_nodes: int,
        deadline: float,
    ) -> Tensor | None:
        """Return bounds on the boxes, if a profile has been traced by now."""
        problem = self._problem
        if not incumbent.exists or not isinstance(problem.objective, CompiledMean):
            return None
        if incumbent.value < self._anchor_value - 1e-6:
            self._shells, self._anchor_value = {}, incumbent.value
        for copies in (1, 2):
            spent = (
                num_nodes
                * problem.work
                * _OPERATIONS
                / shell_cost(problem.objective, copies)
            )
            if spent < _TRY_SHELLS:
                break
            if is_new := copies not in self._shells:
                root = problem.space.roots[incumbent.case : incumbent.case + 1]
                around = Surroundings(incumbent.point, root, problem.space.linear)
                mean = lagrange_function(problem.objective, problem, around, copies)
                self._shells[copies] = Shells(mean, around, copies)
            shells = self._shells[copies]
            is_growing = spent > _TRACE_SHELLS and 8 * len(boxes) > num_nodes
            if not shells.is_traced and (
                is_growing or (is_new and shells.might_clear(cutoff, deadline))
            ):
                shells.trace(cutoff, deadline)
                break
        traced = [s for _, s in sorted(self._shells.items()) if s.is_traced]
        if not traced or len(boxes) == 0:
            return None
        return torch.cat(
            [traced[-1](boxes[n : n + _CHUNK]) for n in range(0, len(boxes), _CHUNK)]
        )


def lagrange_function(
    objective: CompiledMean, problem: CompiledProblem, around: Surroundings, copies: int
) -> CompiledMean:
    """Add the multiples of the active constraints that level the objective at the anchor.

    Each is at most zero at a feasible point, so any positive multiple is valid.
    """
    x, case = around.anchor[None], around.root.case
    pairs = [
        (c, *c.value_and_gradient(x, case))
        for c in problem.constraints
        if isinstance(c, CompiledMean)
    ]
    active = [(c, gradient) for c, value, gradient in pairs if value > -_ACTIVE]
    terms = [(1.0, objective)]
    if active:
        unit = problem.resolution.where(problem.resolution > 0, 1.0)
        pulls = torch.cat(
            [
                *(-gradient for _, gradient in active),
                around.walls,
                around.flats,
                -around.flats,
            ]
        )
        system = (pulls / unit).T
        target = objective.value_and_gradient(x, case)[1][0] / unit
        if system.isfinite().all() and target.isfinite().all():
            multipliers = nnls(system.cpu().numpy(), target.cpu().numpy())[0].tolist()
            terms += [
                (m, c) for m, (c, _) in zip(multipliers, active, strict=False) if m > 0
            ]
    mean = _weighted_sum(terms, around.root)
    return (
        mean
        if shell_cost(mean, copies) < torch.inf
        else _weighted_sum(terms[:1], around.root)
    )


def _weighted_sum(terms: list[tuple[float, CompiledMean]], root: Boxes) -> CompiledMean:
    """Add up functions with positive weights, for one root's case alone."""
    components = tuple(
        replace(
            p,
            weights=weight * p.weights_of(root.case),
            size=weight * p.size,
            noise=weight * p.noise,
        )
        for weight, f in terms
        for p in f.components
    )
    slopes = [weight * f.slope for weight, f in terms if f.slope is not None]
    offset = torch.stack([weight * f.offset for weight, f in terms]).sum(0)
    error = sum(
        weight * (f.error + gamma(len(terms) + 1) * f.magnitude(root))
        for weight, f in terms
    )
    return CompiledMean(
        terms[0][1].dim,
        offset,
        torch.stack(slopes).sum(0) if slopes else None,
        components,
        error,
    )

"""What the shell bound is applied to, and when it is worth its cost."""

from __future__ import annotations

from dataclasses import replace

import torch
from scipy.optimize import nnls
from torch import Tensor

from botorch_palm._bounding.algebra.active_set import ActiveSet
from botorch_palm._bounding.bounds.shells import Shells, shell_cost
from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.problem import CompiledProblem
from botorch_palm._rounding import gamma
from botorch_palm._search.incumbent import Incumbent

# A box costs about this many multiplications for each unit of `CompiledProblem.work`.
_OPERATIONS = 100
# The shell bound is tried, and later computed regardless, once the search has cost these
# multiples of it.
_TRY_SHELLS, _COMPUTE_SHELLS = 0.25, 8
# A constraint is active within this much of zero.
_ACTIVE = 1e-6
_CHUNK = 4096


class ShellSchedule:
    """Decides when to compute the shell bound, so that its cost follows the search's.

    It is tried on a few spheres early. If they fail, it can still narrow the gap of a
    search that will not finish, so it is computed much later if the tree still grows.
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
        """Return bounds on the boxes, if the shells have been computed by now."""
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
                root_box = problem.space.roots[incumbent.case : incumbent.case + 1]
                active_set = ActiveSet(incumbent.point, root_box, problem.space.linear)
                mean = lagrangian_mean(problem.objective, problem, active_set, copies)
                self._shells[copies] = Shells(mean, active_set, copies)
            shells = self._shells[copies]
            is_growing = spent > _COMPUTE_SHELLS and 8 * len(boxes) > num_nodes
            if not shells.is_computed and (
                is_growing or (is_new and shells.might_clear(cutoff, deadline))
            ):
                shells.compute(cutoff, deadline)
                break
        computed = [s for _, s in sorted(self._shells.items()) if s.is_computed]
        if not computed or len(boxes) == 0:
            return None
        return torch.cat(
            [computed[-1](boxes[n : n + _CHUNK]) for n in range(0, len(boxes), _CHUNK)]
        )


def lagrangian_mean(
    objective: CompiledMean, problem: CompiledProblem, active_set: ActiveSet, copies: int
) -> CompiledMean:
    """Add the multiples of the active constraints that cancel the slope at the anchor.

    Each is at most zero at a feasible point, so any positive multiple is valid.
    """
    x, case = active_set.anchor[None], active_set.root_box.case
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
                active_set.inequalities,
                active_set.equalities,
                -active_set.equalities,
            ]
        )
        system = (pulls / unit).T
        target = objective.value_and_gradient(x, case)[1][0] / unit
        if system.isfinite().all() and target.isfinite().all():
            multipliers = nnls(system.cpu().numpy(), target.cpu().numpy())[0].tolist()
            terms += [
                (m, c) for m, (c, _) in zip(multipliers, active, strict=False) if m > 0
            ]
    mean = _weighted_sum(terms, active_set.root_box)
    return (
        mean
        if shell_cost(mean, copies) < torch.inf
        else _weighted_sum(terms[:1], active_set.root_box)
    )


def _weighted_sum(terms: list[tuple[float, CompiledMean]], root_box: Boxes) -> CompiledMean:
    """Add up means with positive weights, for one root box's case alone."""
    components = tuple(
        replace(
            p,
            weights=weight * p.weights_of(root_box.case),
            size=weight * p.size,
            noise=weight * p.noise,
        )
        for weight, f in terms
        for p in f.components
    )
    slopes = [weight * f.slope for weight, f in terms if f.slope is not None]
    offset = torch.stack([weight * f.offset for weight, f in terms]).sum(0)
    error = sum(
        weight * (f.error + gamma(len(terms) + 1) * f.magnitude(root_box))
        for weight, f in terms
    )
    return CompiledMean(
        terms[0][1].dim,
        offset,
        torch.stack(slopes).sum(0) if slopes else None,
        components,
        error,
    )

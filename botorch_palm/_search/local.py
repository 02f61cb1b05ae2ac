"""Local minimisation on exact gradients."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import Bounds, minimize
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.problem import CompiledProblem, Quantity
from botorch_palm._search.threads import single_threaded_blas

Array = NDArray[np.float64]

# SLSQP aims this far inside an outcome constraint, so that it ends up feasible. Two
# opposite constraints may leave no such room, and then it aims less far.
_CLEARANCE, _NARROW_CLEARANCE = 2e-9, 1e-13
# Stands for a value that is not finite, from which a line search then backs off.
_BARRIER = 1e10
# On a kink a descent crawls. It ends after so many evaluations that gain less than this.
_STALL, _GAIN = 8, 1e-5
# At a jump or a singularity SLSQP only backtracks. It ends so many evaluations past two an
# iteration: if a formula has jumps, and otherwise.
_BACKTRACKS_AT_JUMP, _BACKTRACKS = 12, 60


class _EnoughError(Exception):
    """Ends a descent, whose best point so far is then used."""


class LocalProblem:
    """The problem on one box, as SciPy sees it: in lengthscales from a start."""

    def __init__(self, problem: CompiledProblem, box: Boxes, start: Tensor) -> None:
        self._problem, self._box, self._start = problem, box, start
        resolution = problem.resolution
        self._unit = torch.where(resolution > 0, 1 / resolution, 1.0)
        self._best: tuple[float, Array] = (np.inf, np.zeros(problem.dim))
        self._deadline, self._stalled, self._backtracks = np.inf, 0, 0
        self._may_stall = bool(problem.expressions) and not problem.is_constrained
        has_jumps = any(e.formula.has_jumps for e in problem.expressions)
        self._most_backtracks = _BACKTRACKS_AT_JUMP if has_jumps else _BACKTRACKS
        self._last: dict[int, tuple[bytes, tuple[float, Array]]] = {}

    def solve(self, deadline: float) -> Tensor:
        """Descend with L-BFGS-B, or with SLSQP if there are constraints."""
        self._deadline, inequalities = deadline, self._problem.inequalities
        point = self._descend(_CLEARANCE)
        is_stuck = self._backtracks > self._most_backtracks
        if len(inequalities) < 2 or is_stuck or time.monotonic() > deadline:
            return point
        is_missed = any(q.value(point[None], self._box.case) > 0 for q in inequalities)
        return self._descend(_NARROW_CLEARANCE) if is_missed else point

    def _descend(self, clearance: float) -> Tensor:
        ends = torch.cat([self._box.lower, self._box.upper])
        lower, upper = ((ends - self._start) / self._unit).cpu().numpy()
        if (lower >= upper).all():
            return self._start
        settings: dict[str, Any] = {
            "method": "L-BFGS-B",
            "options": {"ftol": 1e-11, "gtol": 1e-6, "maxfun": 150},
        }
        if self._problem.is_constrained:
            settings = {
                "method": "SLSQP",
                "options": {"ftol": 1e-11, "maxiter": 60},
                "constraints": [*self._linear_rows(), *self._outcome_rows(clearance)],
                "callback": self._end_if_stuck,
            }
        step, self._backtracks = None, 0
        with suppress(_EnoughError), single_threaded_blas():
            start, bounds = np.zeros_like(lower), Bounds(lower, upper)
            step = minimize(self._objective, start, jac=True, bounds=bounds, **settings).x
        if step is None or not np.isfinite(step).all():
            step = self._best[1]
        point = self._point(step)[0]
        # Scaling back may miss a face by a rounding error.
        for end, scaled in zip(ends, (lower, upper), strict=True):
            touching = torch.as_tensor(abs(step - scaled) < 1e-13, device=point.device)
            point = torch.where(touching, end, point)
        return point.clamp(*ends)

    def _end_if_stuck(self, step: Array) -> None:
        self._backtracks -= 2
        if self._backtracks > self._most_backtracks:
            self._best = self._best[0], step.copy()
            raise _EnoughError

    def _point(self, step: Array) -> Tensor:
        steps = torch.from_numpy(step).to(self._unit.device)
        return self._start.addcmul(steps, self._unit)[None]

    def _evaluate(self, quantity: Quantity, step: Array) -> tuple[float, Array]:
        """SciPy asks for a constraint's value and gradient apart, so keep the last pair."""
        key, pair = self._last.get(id(quantity), (b"", (_BARRIER, step)))
        if key != step.tobytes():
            if time.monotonic() > self._deadline:
                raise _EnoughError
            value, gradient = quantity.value_and_gradient(self._point(step), self._box.case)
            pair = value.item(), gradient[0].mul_(self._unit).cpu().numpy()
            if not math.isfinite(pair[0]):
                pair = _BARRIER, np.zeros_like(step)
            self._last[id(quantity)] = step.tobytes(), pair
        return pair[0], pair[1].copy()

    def _objective(self, step: Array) -> tuple[float, Array]:
        value, gradient = self._evaluate(self._problem.objectives[0], step)
        self._stalled = 0 if value < self._best[0] - _GAIN else self._stalled + 1
        self._backtracks += 1
        if value < self._best[0]:
            self._best = value, step.copy()
        if self._may_stall:
            # A kink just above the floor is most likely a target, which ends the search.
            left = self._best[0] - self._problem.floor
            if left < _GAIN / 10 or self._stalled >= (
                4 * _STALL if left < 0.01 else _STALL
            ):
                raise _EnoughError
        return value, gradient

    def _linear_rows(self) -> list[dict[str, Any]]:
        linear = self._problem.space.linear
        if linear is None:
            return []
        free = self._box.lower[0] < self._box.upper[0]
        matrix = (linear.matrix * self._unit * free).cpu().numpy()
        room = (linear.matrix @ self._start - linear.low).cpu().numpy()
        equal = (linear.low == linear.high).cpu().numpy()
        norms = np.linalg.norm(matrix, axis=1)
        constraints = []
        for kind, rows in (("eq", equal & (norms > 0)), ("ineq", ~equal & (norms > 0))):
            a, b = matrix[rows] / norms[rows, None], room[rows] / norms[rows]
            if kind == "eq" and len(a) > 1:
                # SLSQP fails on equalities that repeat each other.
                left, sizes, right = np.linalg.svd(a, full_matrices=False)
                kept = sizes > 1e-10
                a, b = right[kept], (b @ left)[kept] / sizes[kept]
            if len(a):
                constraints.append(
                    {
                        "type": kind,
                        "fun": lambda step, a=a, b=b: a @ step + b,
                        "jac": lambda step, a=a: a,
                    }
                )
        return constraints

    def _outcome_rows(self, clearance: float) -> list[dict[str, Any]]:
        def row(
            kind: str, *terms: tuple[float, Quantity], shift: float = 0
        ) -> dict[str, Any]:
            def total(step: Array, which: int) -> Any:
                return sum(weight * self._evaluate(q, step)[which] for weight, q in terms)

            return {
                "type": kind,
                "fun": lambda step: total(step, 0) + shift,
                "jac": lambda step: total(step, 1),
            }

        return [
            *(row("ineq", (-1, q), shift=-clearance) for q in self._problem.inequalities),
            *(row("eq", (0.5, a), (-0.5, b)) for a, b in self._problem.equalities),
        ]


def descend(problem: CompiledProblem, boxes: Boxes, x: Tensor, deadline: float) -> Tensor:
    """Improve many points at once, by projected gradient steps of adaptive length."""
    (objective,) = problem.objectives
    metric = torch.where(problem.resolution > 0, problem.resolution**-2, 0.0)
    value, gradient = objective.value_and_gradient(x, boxes.case)
    # A long first step would leave a narrow peak for a plateau that beats the start.
    length = (0.1 / (metric.sqrt() * gradient).norm(dim=-1, keepdim=True)).clamp_(max=0.3)
    for _ in range(25):
        if time.monotonic() > deadline:
            break
        trial = (x - length * metric * gradient).clamp_(boxes.lower, boxes.upper)
        new_value, new_gradient = objective.value_and_gradient(trial, boxes.case)
        moved = trial - x
        # The Barzilai-Borwein length, where the curvature along the step is positive.
        curvature = (moved * (new_gradient - gradient)).sum(-1, keepdim=True)
        secant = (moved * problem.resolution).square().sum(-1, keepdim=True) / curvature
        longer = torch.where(curvature > 0, secant, torch.inf).minimum(4 * length)
        better = (new_value < value)[:, None]
        length = torch.where(better, longer, length / 4)
        x = torch.where(better, trial, x)
        gradient = torch.where(better, new_gradient, gradient)
        value = torch.where(better[:, 0], new_value, value)
    return x

"""Local steps for many points at once, under constraints.

Each step minimises the largest of some linearised objectives plus `|δ|² / 2η`, subject to
the linearised constraints: sequential quadratic programming, with an adaptive `η` for a
Hessian. No proof depends on it.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_palm._compiled.boxes import Boxes
from botorch_palm._compiled.problem import CompiledProblem, Quantity

# From `n x d` points to `n x m` values and `n x m x d` gradients.
Rows = Callable[[Tensor], tuple[Tensor, Tensor]]

# A step aims this far inside an inequality, so that it ends up feasible.
_CLEARANCE = 1e-10
# The clearance of each step of a projection.
_PROJECTIONS = (_CLEARANCE,) * 6 + (0.0,) * 2
_ACTIVE_SET_PASSES = 4
# A descent ends when all steps are shorter than this share of the longest that is allowed.
_SHORT = 1e-3
# The first step, in lengthscales.
_FIRST = 0.1
# The multipliers count as at least the objectives' first slope, and at most so many times
# it.
_MAX_PULL = 10


class _Model(NamedTuple):
    """`n x m` values and `n x m x d` gradients in lengthscales, objectives first."""

    values: Tensor
    gradients: Tensor
    is_equality: Tensor


class Descent:
    """Moves points within their boxes.

    Args:
        problem: Gives the constraints.
        boxes: One for each point.
        limits: Further rows that must be at most zero.
        longest: `d` limits on a single step.
    """

    def __init__(
        self,
        problem: CompiledProblem,
        boxes: Boxes,
        limits: Rows | None = None,
        longest: Tensor | None = None,
    ) -> None:
        self._problem, self._boxes, self._limits = problem, boxes, limits
        self._unit = torch.where(problem.resolution > 0, 1 / problem.resolution, 1.0)
        self._longest = self._unit if longest is None else longest
        linear = problem.space.linear
        self._is_constrained = bool(problem.constraints or limits) or linear is not None

    def minimise(self, objectives: Rows, x: Tensor, steps: int, deadline: float) -> Tensor:
        """Lower the largest objective at each point, and then make the points feasible."""
        model, count = self._model(x, objectives)
        slope = model.gradients[:, :count].norm(dim=-1).amax(-1, keepdim=True)
        length, penalty = _FIRST / (slope + 1e-9), slope
        for _ in range(steps):
            if time.monotonic() > deadline:
                break
            trial, multipliers = self._step(x, model, count, length)
            share = ((trial - x).abs() / self._longest).nan_to_num_(0.0).amax(-1, True)
            if not (share > _SHORT).any():
                break
            new, _ = self._model(trial, objectives)
            pull = multipliers[:, count:].abs().sum(-1, keepdim=True)
            # A wrong active set gives huge multipliers, which would block the next steps.
            penalty = torch.maximum(penalty / 2, 2 * pull.clamp(slope, _MAX_PULL * slope))
            is_better = _merit(new, count, penalty) < _merit(model, count, penalty)
            length = length * (1 + 1.5 * (share < 0.99)).where(is_better, 0.25)
            x = trial.where(is_better, x)
            model = _Model(
                new.values.where(is_better, model.values),
                new.gradients.where(is_better[..., None], model.gradients),
                new.is_equality.where(is_better, model.is_equality),
            )
        return self.project(x, deadline)

    def project(self, x: Tensor, deadline: float) -> Tensor:
        """Take Newton steps toward the nearest feasible points.

        The last steps aim at the constraints themselves, which may leave no room inside.
        """
        for clearance in _PROJECTIONS * self._is_constrained:
            model, _ = self._model(x, None, clearance)
            is_done = _violations(model, 0) < _CLEARANCE / 10
            if (linear := self._problem.space.linear) is not None:
                is_done &= ~linear.violation(x).any(-1, keepdim=True)
            if is_done.all() or time.monotonic() > deadline:
                break
            x = x.where(is_done, self._step(x, model, 0, torch.ones_like(x[:, :1]))[0])
        return x

    def _model(
        self, x: Tensor, objectives: Rows | None, clearance: float = _CLEARANCE
    ) -> tuple[_Model, int]:
        """Also return the number of objectives. Each constraint is scaled to a distance."""
        problem, case = self._problem, self._boxes.case

        def row(quantity: Quantity) -> tuple[Tensor, Tensor]:
            value, gradient = quantity.value_and_gradient(x, case)
            return value[:, None], gradient[:, None]

        blocks = [(*row(q), False) for q in problem.inequalities]
        for first, second in problem.equalities:
            (a, slope), (b, _) = row(first), row(second)
            blocks.append(((a - b) / 2, slope, True))
        blocks += [(*self._limits(x), False)] if self._limits else []
        rows = [
            _Model(v, g, torch.full_like(v, flag, dtype=torch.bool))
            for v, g, flag in blocks
        ]
        rows += [self._linear_rows(x)] if problem.space.linear is not None else []
        for n, (values, gradients, is_equality) in enumerate(rows):
            gradients = gradients * self._unit
            norms = gradients.norm(dim=-1).clamp_(min=1e-12)
            values = values / norms + clearance * ~is_equality
            rows[n] = _Model(values, gradients / norms[..., None], is_equality)
        count = 0
        if objectives is not None:
            values, gradients = objectives(x)
            flags, count = torch.zeros_like(values, dtype=torch.bool), values.shape[1]
            rows.insert(0, _Model(values, gradients * self._unit, flags))
        values, gradients, flags = (torch.cat(own, 1) for own in zip(*rows, strict=True))
        model = _Model(
            values.nan_to_num(1e30, 1e30, 1e30), gradients.nan_to_num(0, 0, 0), flags
        )
        if values.shape[1] - count <= (most := self._problem.dim + 4):
            return model, count
        urgency = values.masked_fill(flags, torch.inf)
        urgency[:, :count] = torch.inf
        kept = urgency.argsort(dim=1, descending=True, stable=True)[:, : count + most]
        points = torch.arange(len(x), device=x.device)[:, None]
        return _Model(*(table[points, kept] for table in model)), count

    def _linear_rows(self, x: Tensor) -> _Model:
        """Return the rows that are nearest to being broken."""
        linear = self._problem.space.linear
        assert linear is not None
        values, is_equality = linear.low - x @ linear.matrix.T, linear.low == linear.high
        distances = values / (linear.matrix * self._unit).norm(dim=-1).clamp_(min=1e-300)
        count = min(len(linear), self._problem.dim + 4)
        kept = distances.masked_fill_(is_equality, torch.inf).topk(count).indices
        return _Model(values.gather(1, kept), -linear.matrix[kept], is_equality[kept])

    def _step(
        self, x: Tensor, model: _Model, count: int, length: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the next points and the multipliers, by a few passes over the active set.

        The objectives' multipliers must add up to 1, which a stiff quadratic term enforces.
        """
        values, gradients, is_equality = model
        lower = (self._boxes.lower - x).maximum(-self._longest) / self._unit
        upper = (self._boxes.upper - x).minimum(self._longest) / self._unit
        is_objective = (torch.arange(values.shape[1], device=x.device) < count).to(x)
        diagonal = length * gradients.square().sum(-1) + 1e-30
        stiffness = 1e4 * (diagonal * is_objective).amax(-1, keepdim=True) + 1e-6
        if count:
            values = values - is_objective * values[:, :count].amax(-1, keepdim=True)
        coupling = stiffness[..., None] * is_objective.outer(is_objective)
        is_active = is_equality | (values >= 0)
        is_free = lower < upper
        step = torch.zeros_like(x)
        for _ in range(_ACTIVE_SET_PASSES):
            system = (gradients * (length * is_free)[:, None]) @ gradients.mT + coupling
            system *= is_active[:, None] & is_active[..., None]
            system.diagonal(0, 1, 2).add_(diagonal.mul(1e-12).where(is_active, 1.0))
            held = (gradients * step.masked_fill(is_free, 0)[:, None]).sum(-1)
            target = (values + held + stiffness * is_objective) * is_active
            multipliers = torch.linalg.solve_ex(system, target)[0].nan_to_num_(0, 0, 0)
            wanted = (multipliers[..., None] * gradients).sum(1).mul_(-length)
            step = wanted.clamp(lower, upper)
            is_free = (step == wanted) & (lower < upper)
            height = stiffness * (multipliers @ is_objective - 1)[:, None] * is_objective
            missed = values + (gradients * step[:, None]).sum(-1) - height
            is_active = is_equality | torch.where(is_active, multipliers > 0, missed > 0)
        trial = x.addcmul(step, self._unit).clamp_(self._boxes.lower, self._boxes.upper)
        return trial, multipliers


def _violations(model: _Model, count: int) -> Tensor:
    values = model.values.abs().where(model.is_equality, model.values)[:, count:]
    return values.clamp(min=0).sum(-1, keepdim=True)


def _merit(model: _Model, count: int, penalty: Tensor) -> Tensor:
    largest = model.values[:, :count].amax(-1, keepdim=True)
    return largest + penalty * _violations(model, count)

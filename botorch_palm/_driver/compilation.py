"""From the user's problem to the search's, for any number of objectives."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from botorch_palm._compiled.front import CompiledFront, Excess, Staircase
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.problem import CompiledProblem, Quantity
from botorch_palm._driver.compiler import Compiler, power_of_two
from botorch_palm._driver.coordinates import Coordinates
from botorch_palm._driver.edges import with_own_domains
from botorch_palm._driver.scale import competing_scale
from botorch_palm._driver.ties import shift_at_ties
from botorch_palm._formula.curves import Exp
from botorch_palm._formula.node import Node, column, sources, weighted_sum
from botorch_palm._formula.replay import decided_in
from botorch_palm._formula.rule import NO_VALUE
from botorch_palm._judge.judge import FEASIBILITY
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.problem import Objective, Problem
from botorch_palm._rounding import gamma
from botorch_palm._search.tolerance import Units

# A constraint's tolerance blurs a constrained optimum this much.
_FEASIBILITY_NOISE = 2e-9
HUGE = 1e300


@dataclass(frozen=True)
class ScaledObjective:
    """An objective as a quantity to minimise, in units of about its scale.

    Attributes:
        expression: Evaluates it in the user's units.
        scale: Its typical variation, in those units.
        units: From the quantity to those units.
        node: What the quantity stands for, in the search's coordinates.
    """

    quantity: Quantity
    expression: Expression
    scale: float
    units: Units
    node: Node


class Compilation:
    """A problem's coordinates and compiled constraints, which all its objectives share."""

    def __init__(self, problem: Problem) -> None:
        nodes = *(o.node for o in problem.objectives), *problem.constraints
        leaves = sources(*nodes)
        functions = [leaf for leaf in leaves if not isinstance(leaf, int)]
        features = [n for f in functions for own in f.features for n in own.nodes]
        nodes += tuple(features)
        self.coordinates = Coordinates(
            problem.space,
            functions,
            {leaf for leaf in leaves if isinstance(leaf, int)},
            {*sources(*decided_in(*nodes))},
            torch.empty(0, dtype=problem.dtype, device=problem.device),
        )
        self.problem = problem = with_own_domains(problem, self.coordinates)
        self.compiler = Compiler(self.coordinates)
        self._jumps = self.compiler.jumps(nodes)
        self._stated = [Expression(c, problem.device) for c in problem.constraints]
        own = decided_in(*(objective.node for objective in problem.objectives), *features)
        outcomes = weighted_sum(own, range(1, len(own) + 1))
        self._outcomes = Expression(outcomes, problem.device) if own else None
        self._limits: list[tuple[Node, float]] = []
        self._widest: list[Node] = []
        for constraint in problem.constraints:
            self._add(constraint)
        if len(self._widest) > 1:
            self._limits += [
                (c, 1.0) for c in self.compiler.joint_constraints(self._widest)
            ]

    @property
    def input_names(self) -> list[str]:
        """What the user calls each of the search's columns."""
        columns, names = self.problem.columns, self.problem.names
        known = dict(zip(columns, names or map(str, range(len(columns))), strict=True))
        return [known.get(column, "") for column in self.coordinates.free_columns]

    def scaled(
        self, objective: Objective, scale: float | None = None, is_alone: bool = False
    ) -> ScaledObjective:
        """Compile an objective, on this scale if it is known.

        If it is alone, an exponential is searched as its exponent, which keeps its digits
        where it is tiny. Otherwise `front` gives all the objectives their ratios' floor.
        """
        compiler = self.compiler
        cost = -objective.node if objective.maximize else objective.node
        node = objective.node
        if (
            is_alone
            and (floored := compiler.with_ratio_floors(cost, self._widest)) is not cost
        ):
            node = -floored if objective.maximize else floored
        node = compiler.localised(node)
        scale = scale or compiler.scale(compiler.localised(objective.scale_reference))
        scale = max(scale, objective.least_scale)
        is_logarithm = is_alone and node.rule == Exp()
        node = node.args[0] if is_logarithm else node
        unit = 1.0 if is_logarithm else power_of_two(scale)
        mean = compiler.as_mean(node)
        offset = 0.0 if mean is None else mean.offset
        units = Units(offset, -unit if objective.maximize else unit, is_logarithm)
        quantity = (
            compiler.quantity(node, units.unit)
            if mean is None
            else compiler.compiled_mean(replace(mean, offset=0.0), units.unit)
        )
        expression = Expression(objective.node, self.problem.device)
        return ScaledObjective(quantity, expression, scale, units, node)

    def front(
        self, objectives: Sequence[ScaledObjective], scales: Tensor, staircase: Staircase
    ) -> CompiledFront:
        """Join the problem's objectives, each times its scale."""
        pairs = zip(self.problem.objectives, objectives, strict=True)
        costs = [(stated.node - own.units.offset) / own.units.unit for stated, own in pairs]
        excess, joint = Node(tuple(costs), Excess(staircase, scales)), None
        if (floored := self.compiler.with_ratio_floors(excess, self._widest)) is not excess:
            joint = self.compiler.expression(self.compiler.localised(floored))
        return CompiledFront(
            tuple(o.quantity for o in objectives), scales, staircase, joint
        )

    def compiled_problem(
        self, objective: Quantity | CompiledFront, floor: float, ceiling: float
    ) -> CompiledProblem:
        limits = [self.compiler.quantity(*limit) for limit in self._limits]
        inequalities, equalities = self._curved_rows()
        space = replace(self.coordinates.space, jumps=self._jumps)
        compiled = CompiledProblem(
            objective, (*limits, *inequalities), tuple(equalities), space, floor, ceiling
        )
        if not all(leaf.magnitude(space.roots) < HUGE for leaf in compiled.leaves):
            raise InputDataError(
                "The posterior mean overflows on these bounds. Narrow them, or rescale "
                "the model's outcome."
            )
        return compiled

    def noise(self, objective: ScaledObjective) -> float:
        """Return the margin that no box is small enough to remove."""
        quantity, units, coordinates = objective.quantity, objective.units, self.coordinates
        noise = gamma(1) * abs(units.offset / units.unit) / 4 + gamma(8)
        noise += quantity.noise if isinstance(quantity, CompiledMean) else 0.0
        is_constrained = (
            self._limits or coordinates.curved_rows or coordinates.space.is_constrained
        )
        return noise + (_FEASIBILITY_NOISE if is_constrained else 0.0)

    def ceiling(self, objective: ScaledObjective) -> float:
        """Return a finite number above the size of every value that it can be given."""
        if isinstance(objective.quantity, CompiledMean):
            return objective.quantity.magnitude(self.coordinates.space.roots) + 1
        return NO_VALUE

    def floor(self, objective: ScaledObjective) -> float:
        """Bound an objective from below on the whole feasible set."""
        ceiling, floor, noise = self.ceiling(objective), -math.inf, 0.0
        if isinstance(objective.quantity, CompiledMean):
            floor, noise = -ceiling, objective.quantity.noise
            if not self._limits:
                return floor
        offset, unit = objective.units.offset, objective.units.unit
        limits = [limit for limit, _ in self._limits]
        capped = self.compiler.floor((objective.node - offset) / unit, limits)
        # Adding up the offset and the weights, here and in the constraints, was rounded.
        capped -= 4 * noise + gamma(16) * (abs(offset / unit) + min(abs(capped), HUGE))
        return min(max(floor, capped), ceiling)

    def scales_around(self, objective: Objective, candidates: Tensor) -> list[float]:
        """Return a formula's variation near each of `n x d` points, without penalties."""
        expression = Expression(objective.scale_reference, self.problem.device)
        inputs, sources = expression.inputs(candidates.double()), expression.sources
        scales = inputs.new_tensor([self._scale_of(source) for source in sources])
        is_mean = inputs.new_tensor([isinstance(s, Mean) for s in sources]).bool()
        return [competing_scale(expression.formula, x, scales, is_mean) for x in inputs.T]

    def decode(self, points: Tensor, case: Tensor) -> Tensor:
        """Return points of the search in all the model's columns, and in its dtype."""
        return self.coordinates.decode(points, case, self._stated, self._outcomes)

    def _scale_of(self, source: object) -> float:
        """Return the typical variation of a mean or a column, but not of a variance."""
        if isinstance(source, int):
            return float(self.problem.space.box[:, source].diff()) / 12**0.5
        return self.compiler.scale(Node(source=source)) if isinstance(source, Mean) else 0.0

    def _add(self, constraint: Node) -> None:
        """Note a constraint less its tolerance, as it is searched and as it is stated."""
        compiler = self.compiler
        unit = power_of_two(compiler.scale(compiler.localised(constraint)))
        allowed = FEASIBILITY * min(1, unit)
        shift = shift_at_ties(constraint, self.problem.space, self.coordinates, allowed)
        self._limits.append(
            (compiler.localised_constraint(constraint, shift - allowed), unit)
        )
        self._widest.append(constraint + (shift - FEASIBILITY))

    def _curved_rows(self) -> tuple[list[Quantity], list[tuple[Quantity, Quantity]]]:
        """Return the linear constraints on warped columns, as formulas."""
        rows, compiler = self.coordinates.curved_rows, self.compiler
        inequalities, equalities = [], []
        fields = (x.tolist() for x in (rows.matrix, rows.low, rows.high, rows.tolerance))
        for row, low, high, tolerance in zip(*fields, strict=True):
            terms = [*map(column, range(len(row))), low]
            excess = compiler.localised(weighted_sum(terms, [*row, -1]))
            unit = power_of_two(compiler.scale(excess))
            short = compiler.quantity(-excess - tolerance, unit)
            if high == math.inf:
                inequalities.append(short)
            else:
                equalities.append((short, compiler.quantity(excess - tolerance, unit)))
        return inequalities, equalities

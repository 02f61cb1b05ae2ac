"""From the user's problem to the search's, and from its numbers to the user's."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from botorch_palm._arguments.options import Options
from botorch_palm._compiled.mean import CompiledMean
from botorch_palm._compiled.problem import CompiledProblem, Quantity
from botorch_palm._driver.compiler import Compiler, power_of_two
from botorch_palm._driver.coordinates import Coordinates
from botorch_palm._driver.scale import competing_scale
from botorch_palm._formula.curves import Exp
from botorch_palm._formula.node import Node, column, sources, weighted_sum
from botorch_palm._judge.judge import FEASIBILITY
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.mean import Mean
from botorch_palm._problem.problem import Problem
from botorch_palm._rounding import gamma
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.tolerance import Tolerance, Units

DEFAULT_TOLERANCE = 1e-4
# A formula may be almost constant at all the points that set its scale. So the default
# tolerance is at least this share of the best value's lead over a typical one.
_OF_LEAD = 1e-6
# A constraint's tolerance blurs a constrained optimum this much.
_FEASIBILITY_NOISE = 2e-9
_HUGE = 1e300


class Formulation:
    """A minimisation in units of about the objective's scale.

    An exponential is searched as its exponent, which keeps its digits where it is tiny.

    Args:
        problem: It has one objective.
        scale: The objective's typical variation, if it is known.

    Attributes:
        scale: That variation, in the user's units.
        compiled: The problem in the search's units.
    """

    def __init__(self, problem: Problem, scale: float | None = None) -> None:
        self.problem, (self.objective,) = problem, problem.objectives
        leaves = sources(self.objective.node, *problem.constraints)
        self.coordinates = Coordinates(
            problem.space,
            [leaf for leaf in leaves if not isinstance(leaf, int)],
            {leaf for leaf in leaves if isinstance(leaf, int)},
            torch.empty(0, dtype=problem.dtype, device=problem.device),
        )
        self.expression = Expression(self.objective.node, problem.device)
        self._limits = [Expression(c, problem.device) for c in problem.constraints]
        self._compiler = compiler = Compiler(self.coordinates)

        node = compiler.localised(self.objective.node)
        self.scale = scale or compiler.scale(
            compiler.localised(self.objective.scale_reference)
        )
        is_logarithm = node.rule == Exp()
        node = node.args[0] if is_logarithm else node
        unit = 1.0 if is_logarithm else power_of_two(self.scale)
        mean = compiler.as_mean(node)
        offset = 0.0 if mean is None else mean.offset
        self.units = Units(offset, -unit if self.objective.maximize else unit, is_logarithm)
        objective = (
            compiler.quantity(node, self.units.unit)
            if mean is None
            else compiler.compiled_mean(replace(mean, offset=0.0), self.units.unit)
        )
        limits = [self._relaxed(compiler.localised(c)) for c in problem.constraints]
        inequalities, equalities = self._curved_rows()
        space = self.coordinates.space
        self.compiled = CompiledProblem(
            objective,
            (*(compiler.quantity(*limit) for limit in limits), *inequalities),
            tuple(equalities),
            space,
            *self._range(objective, node, [limit for limit, _ in limits]),
        )
        if not all(f.magnitude(space.roots) < _HUGE for f in self.compiled.leaves):
            raise InputDataError(
                "The posterior mean overflows on these bounds. Narrow them, or rescale "
                "the model's outcome."
            )
        self._typical = None
        if (
            scale is None
            and mean is None
            and self.objective.scale_reference is self.objective.node
        ):
            values = objective.value(space.roots.center, space.roots.case)
            if math.isfinite(typical := float(values.nanmedian())):
                self._typical = self.units.outcome(typical)

    def tolerance(self, options: Options) -> Tolerance:
        atol, rtol = options.atol, options.rtol
        absolute, relative = self.objective.tolerances or (
            DEFAULT_TOLERANCE * self.scale,
            0.0,
        )
        if atol is not None:
            absolute, relative = atol, 0.0
        objective, units = self.compiled.objective, self.units
        noise = gamma(1) * abs(units.offset / units.unit) / 4 + gamma(8)
        noise += objective.noise if isinstance(objective, CompiledMean) else 0.0
        noise += _FEASIBILITY_NOISE if self.compiled.is_constrained else 0.0
        if atol is None and rtol is None and self._typical is not None:
            return Tolerance(absolute, _OF_LEAD, units, noise, self._typical)
        return Tolerance(absolute, relative if rtol is None else rtol, units, noise)

    def competing_scale(self, incumbent: Incumbent) -> float:
        """Return the objective's variation among points like the incumbent.

        It is never so small that rounding would put the default tolerance out of reach.
        """
        reference, problem, compiler = (
            self.objective.scale_reference,
            self.problem,
            self._compiler,
        )
        if not reference.args:
            return math.inf
        expression = Expression(reference, problem.device)
        x = self._candidate(incumbent).double()
        widths = (problem.space.box[1] - problem.space.box[0]).tolist()
        scales, is_mean = [], [isinstance(source, Mean) for source in expression.sources]
        for source, flag in zip(expression.sources, is_mean, strict=True):
            if flag:
                scales.append(compiler.scale(Node(source=source)))
            else:
                scales.append(widths[source] / 12**0.5 if isinstance(source, int) else 0.0)
        inputs = expression.inputs(x)[:, 0]
        mask = torch.tensor(is_mean, device=x.device)
        scale = competing_scale(expression.formula, inputs, x.new_tensor(scales), mask)
        value, objective = self.units.outcome(incumbent.value), self.compiled.objective
        noise = objective.noise if isinstance(objective, CompiledMean) else incumbent.noise
        rounding = abs(self.units.outcome(incumbent.value + 16 * noise) - value)
        rounding += 8 * torch.finfo(problem.dtype).eps * abs(value)
        return max(scale, rounding / DEFAULT_TOLERANCE)

    def decode(self, points: Tensor, case: Tensor) -> Tensor:
        """Return points of the search in all the model's columns, and in its dtype."""
        pairs = zip(points, case.tolist(), strict=True)
        return torch.stack([self.coordinates.decode(*pair, self._limits) for pair in pairs])

    def answer(self, incumbent: Incumbent, bound: float) -> tuple[Tensor, Tensor, Tensor]:
        """Return the candidate, its value, and the user's `bound` made to agree with it."""
        candidate = self._candidate(incumbent)
        value = self.expression(candidate.double())[0].to(candidate.dtype)
        # The value may pass the bound by its own rounding. A weaker bound is still valid.
        weaker = min if self.units.unit > 0 else max
        proved = weaker(bound, float(value))
        return candidate, value, value.new_tensor(proved, dtype=torch.float64)

    def _candidate(self, incumbent: Incumbent) -> Tensor:
        return self.coordinates.decode(incumbent.point, incumbent.case, self._limits)[None]

    def _relaxed(self, constraint: Node) -> tuple[Node, float]:
        """Return a constraint less its tolerance, and its unit."""
        unit = power_of_two(self._compiler.scale(constraint))
        return constraint - FEASIBILITY * min(1, unit), unit

    def _curved_rows(self) -> tuple[list[Quantity], list[tuple[Quantity, Quantity]]]:
        """Return the linear constraints on warped columns, as formulas."""
        rows, compiler = self.coordinates.curved_rows, self._compiler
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

    def _range(
        self, objective: Quantity, node: Node, limits: list[Node]
    ) -> tuple[float, float]:
        """Return the problem's floor and ceiling."""
        floor, ceiling, noise = -math.inf, _HUGE, 0.0
        if isinstance(objective, CompiledMean):
            ceiling = objective.magnitude(self.coordinates.space.roots) + 1
            floor, noise = -ceiling, objective.noise
            if not limits:
                return floor, ceiling
        offset, unit = self.units.offset, self.units.unit
        capped = self._compiler.floor((node - offset) / unit, limits)
        # Adding up the offset and the weights, here and in the constraints, was rounded.
        capped -= 4 * noise + gamma(16) * (abs(offset / unit) + min(abs(capped), _HUGE))
        return min(max(floor, capped), ceiling), ceiling

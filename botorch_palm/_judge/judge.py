"""The one judge: the user's own objects have the last word on every answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import UserInputWarning
from torch import Tensor

from botorch_palm._conversion.converted import ConvertedModel, Prediction, differs
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.rounding import Comparer, Comparison, beyond_model
from botorch_palm._formula.node import Node, divides_by_columns, thresholds
from botorch_palm._judge.probes import STEP, as_read, probes_around
from botorch_palm._judge.space import StatedSpace
from botorch_palm._judge.statement import Reading, Statement
from botorch_palm._problem.expression import Expression
from botorch_palm._problem.problem import Problem
from botorch_palm._warnings import warn

# A constraint that is no linear row is met within this, or this share of its scale.
FEASIBILITY = 1e-9
# A framework rounds again as it changes units, by at most this share of the values' size.
_FRAMEWORK_ROUNDING = 1e-6
# A quotient is swamped by an error above this share of it, or of half its dtype's digits,
# plus so many times the usual one.
_SWAMPED, _TIMES_USUAL = 1e-6, 100
# A model's rounding may take this share of the tolerance, which the search leaves unused.
_OF_TOLERANCE = 0.05
_BLOCK, _CLOSE = 256, 1e-9


@dataclass(frozen=True)
class Verdict:
    """What the user's objects say of `n` points.

    Attributes:
        values: The `n x k` objectives.
        rounding: How far each may be from its value in exact arithmetic.
        is_accepted: Whether a point may be an answer: it is feasible within the tolerances,
            and has the values that the translation gives it.
        is_sure: Whether it is feasible beyond doubt, so that the proof must cover it.
        is_on_jump: Whether rounding puts the user's arithmetic and the translation on
            different sides of a jump, or of the edge of a function's domain, or might in
            another batch, or swamps a quotient.
        underflows: Whether an input is so small that its square does. The proof does not
            follow the user's arithmetic there, which may differ from batch to batch.
    """

    values: Tensor
    rounding: Tensor
    is_accepted: Tensor
    is_sure: Tensor
    is_on_jump: Tensor
    underflows: Tensor


class Judge:
    """Evaluates a statement, and refuses a translation that differs by more than rounding.

    Every value and every feasibility test comes from the statement. The translation is what
    is on trial, and besides tells only how much rounding to allow.
    """

    def __init__(self, statement: Statement, problem: Problem) -> None:
        """Compare the model and the traced functions at the first probes."""
        self._statement, self._problem = statement, problem
        self._expression = cache(lambda node: Expression(node, problem.device))
        reach = problem.space.box[:, problem.columns].abs().amax(0).numpy()
        self._space = StatedSpace(statement.space, reach, problem.dtype)
        readings = statement.objectives, *statement.constraints
        self._thresholds = thresholds(*(node for r in readings for node in r.nodes))
        prediction = statement.model.at_probes
        # The review checks these probes again, so a good agreement will do for now.
        comparer = check_outputs(statement.model, prediction, self._expression, _CLOSE)
        self._share = max(_SWAMPED, torch.finfo(problem.dtype).eps ** 0.5)
        self._usual_errors: dict[Node, float] = {}
        for reading in (r for r in readings if r.is_traced):
            comparisons = self._compare(reading, prediction, comparer)
            for node, comparison in zip(reading.nodes, comparisons, strict=True):
                if divides_by_columns(node) or self._expression(node).has_equal_forms:
                    self._usual_errors[node] = _usual_error(comparison)

    def verdict(self, points: Tensor, num_candidates: int = 0) -> Verdict:
        """Judge `n x d` points in the model's columns. The first may be an answer's."""
        with using_gpytorch():
            points = points.to(self._problem.dtype).double() + 0.0  # A copy, without -0.0.
            answers = points[:num_candidates]
            blocks = [self._verdict(block, answers) for block in points.split(_BLOCK)]
        columns = ([getattr(block, f.name) for block in blocks] for f in fields(Verdict))
        return Verdict(*map(torch.cat, columns))

    def review(
        self, candidates: Tensor, escapes: Callable[[Tensor, Tensor], Tensor]
    ) -> Verdict:
        """Judge an answer's candidates, and test its proof on probes.

        Args:
            candidates: `n x d`.
            escapes: From points and their objectives to those that the proof denies.
        """
        around = probes_around(
            candidates.double(), self._problem, self._space, self._thresholds
        )
        if (framework := self._statement.framework) is not None:
            around = torch.cat([around, framework.probes(candidates.double())])
        probes = torch.cat([around, self._statement.model.at_probes.points])
        points = torch.cat([candidates, as_read(probes, self._problem.space)])
        points = points.to(self._problem.dtype).double()
        count = len(candidates)
        verdict = self.verdict(points, count)
        signs = points.new_tensor([2 * o.maximize - 1 for o in self._problem.objectives])
        sure_values = (verdict.values - signs * verdict.rounding)[count:]
        is_escaped = verdict.is_sure[count:] & escapes(points[count:], sure_values)
        for row in (count + is_escaped.nonzero()[:1, 0]).tolist():
            raise UnsupportedError(
                f"The point {self._shown(points[row])} is feasible as the problem was "
                f"stated, and has the value {verdict.values[row].squeeze().tolist()}, "
                "which the proof rules out. So some part of the problem was misread, and "
                "the proof is void."
            )
        self._warn_of_flat_constraints(points[:count][verdict.is_accepted[:count]])
        return Verdict(*(getattr(verdict, f.name)[:count] for f in fields(Verdict)))

    def reported(
        self, points: Tensor, own: Tensor, exact: Tensor, tolerance: Tensor | float
    ) -> Tensor:
        """Choose the `n x k` values of an answer: the user's `own`, as a rule.

        A float32 model's rounding would often take up the whole tolerance. So the `exact`
        values stand where the two differ by more than a little, unless the kernels'
        rounding leaves more than the tolerance unexplained.
        """
        is_exact = (own - exact).abs() > _OF_TOLERANCE * tolerance
        if is_exact.any():
            both = torch.stack([own.double(), exact.double()]).unbind(-1)
            errors = [
                beyond_model(self._expression(node), points.double(), values, exact.dtype)
                for node, values in zip(self._statement.objectives.nodes, both, strict=True)
            ]
            is_exact &= ~(torch.stack(errors, -1) > tolerance).any(0)
        return exact.where(is_exact, own.to(exact))

    def refusal(self, candidate: Tensor) -> UnsupportedError:
        """Return the error for a `d` candidate that is not accepted, and is on no jump."""
        by = "as it was stated" if self._statement.framework is None else "by the framework"
        return UnsupportedError(
            f"The best point of the translation, {self._shown(candidate)}, is infeasible "
            f"in the problem {by}. So some part of it was misread, and the proof is void."
        )

    def _verdict(self, points: Tensor, answers: Tensor) -> Verdict:
        statement, columns = self._statement, self._problem.columns
        prediction = statement.model.predict(points)
        comparer = check_outputs(statement.model, prediction, self._expression)
        objectives = self._compare(statement.objectives, prediction, comparer)
        values = torch.stack([c.expected for c in objectives], -1)
        rounding = torch.stack([c.rounding for c in objectives], -1)
        is_on_jump = ~torch.stack([c.agrees for c in objectives]).all(0)
        # A warping's rounding may have hidden from the search that there is no value.
        is_on_jump |= ~values.isfinite().all(-1)
        is_on_jump |= self._is_unstable(statement.objectives, objectives, comparer)
        is_inside, is_sure = (
            torch.as_tensor(mask, device=points.device)
            for mask in self._space.allows(points[:, columns], answers[:, columns])
        )
        is_accepted = is_inside & ~is_on_jump
        for reading in statement.constraints:
            comparisons = self._compare(reading, prediction, comparer)
            is_unstable = self._is_unstable(reading, comparisons, comparer)
            is_accepted, is_on_jump = is_accepted & ~is_unstable, is_on_jump | is_unstable
            for c in comparisons:
                is_close = c.agrees & (c.expected <= FEASIBILITY + 2 * c.rounding)
                is_accepted &= (c.expected <= 0) | is_close
                # In exact arithmetic, the point may be outside by the user's rounding.
                is_sure &= (c.expected <= 0) & ~(c.agrees & (c.translated > 0))
                is_on_jump |= ~c.agrees | c.expected.isnan()
        if statement.framework is not None:
            own, is_met, is_sure = (
                torch.as_tensor(np.asarray(x), device=points.device)
                for x in statement.framework.verdict(points)
            )
            size = values.nan_to_num(0, 0, 0).abs().amax(0)
            rounding = 2 * rounding + _FRAMEWORK_ROUNDING * size
            is_same = ((own - values).abs() <= rounding).all(-1)
            for row in (is_accepted & ~is_same).nonzero()[:1, 0].tolist():
                raise UnsupportedError(
                    f"At {self._shown(points[row])} the framework's own prediction gives "
                    f"{own[row].squeeze().tolist()}, but its model gives "
                    f"{values[row].squeeze().tolist()}. So it transforms something that "
                    "was not translated."
                )
            values, is_accepted = own.double(), is_accepted & is_met
        least = torch.finfo(self._problem.dtype).tiny ** 0.5
        underflows = ((points != 0) & (points.abs() < least)).any(-1)
        is_sure = is_sure & values.isfinite().all(-1) & ~underflows
        return Verdict(values, rounding, is_accepted, is_sure, is_on_jump, underflows)

    def _compare(
        self, reading: Reading, prediction: Prediction, comparer: Comparer
    ) -> list[Comparison]:
        values = reading.evaluate(prediction).reshape(len(prediction.points), -1)
        comparisons = []
        for node, expected in zip(reading.nodes, values.T, strict=True):
            comparisons.append(comparer.compare(self._expression(node), expected))
            if (detail := comparisons[-1].mismatch) is not None:
                raise differs(reading.name, detail)
        return comparisons

    def _is_unstable(
        self, reading: Reading, comparisons: list[Comparison], comparer: Comparer
    ) -> Tensor:
        """Say where rounding decides a jump, or swamps a quotient like `(e^x - 1) / x`."""
        is_unstable = torch.zeros_like(comparisons[0].agrees)
        for node, c in zip(reading.nodes, comparisons, strict=True):
            if reading.is_traced:
                is_unstable |= comparer.may_flip(self._expression(node), c)
            if (usual := self._usual_errors.get(node)) is not None:
                is_unstable |= c.error > usual + self._share * c.translated.abs()
        return is_unstable

    def _warn_of_flat_constraints(self, candidates: Tensor) -> None:
        """Warn if a tolerance let in a point that is far from meeting its constraint.

        A tolerance follows a constraint's typical variation, and an exponential may vary
        far less near the candidate.
        """
        space = self._problem.space
        box = space.box.to(candidates)
        steps = (STEP * (box[1] - box[0])).diag()[sorted(space.continuous)]
        for reading in self._statement.constraints if len(candidates) else ():
            for expression in map(self._expression, reading.nodes):
                miss, row = expression(candidates).max(0)
                if not miss > 0:
                    continue
                x = candidates[row, None]
                near = expression(torch.cat([x, x - steps, x + steps]).clamp(*box))
                own = Comparer(x, self._problem.dtype).compare(expression, miss[None])
                if miss > 2 * own.rounding and ((near - miss).abs() < miss).all():
                    warn(
                        f"{reading.name} is missed by {float(miss):.3g} at "
                        f"{self._shown(x[0])}. That is within the tolerance, but no point "
                        "near it meets the constraint. Write it on another scale, such as "
                        "a logarithm's.",
                        UserInputWarning,
                    )

    def _shown(self, point: Tensor) -> list[float]:
        return point[self._problem.columns].tolist()


def _usual_error(at_probes: Comparison) -> float:
    sizes = _TIMES_USUAL * at_probes.error + _SWAMPED * at_probes.translated.abs()
    return float(sizes[sizes.isfinite()].median().nan_to_num(torch.inf))


def check_outputs(
    model: ConvertedModel,
    prediction: Prediction,
    expression: Callable[[Node], Expression] | None = None,
    close: float = 0.0,
) -> Comparer:
    """Raise unless the model predicts its outputs' means, and the variances in use.

    Values that agree within the relative difference `close` are not examined further.
    """
    comparer = Comparer(prediction.points, model.dtype)
    for index, output in enumerate(model.outputs):
        moments = {"mean": (output.mean, prediction.means)}
        if output.has_been_asked:
            moments["variance"] = output.variance, prediction.variances
        for kind, (node, values) in moments.items():
            own = expression(node) if expression else Expression(node, model.device)
            if close and own(prediction.points).allclose(
                values[:, index].double(), close, 0
            ):
                continue
            if (detail := comparer.compare(own, values[:, index]).mismatch) is not None:
                raise model.refusal(kind, index, detail)
    return comparer

"""From an entry point's arguments to a problem, and the judge of its answers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from botorch_palm._arguments.constraints import read_constraints
from botorch_palm._arguments.float32 import with_formulas_constants, with_thresholds_reached
from botorch_palm._arguments.model import convert, read_model_space, unwrap
from botorch_palm._arguments.objective import Objectives
from botorch_palm._arguments.traps import warn_if_unfitted, warn_of_bounds
from botorch_palm._conversion.converted import ConvertedModel
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._judge.judge import Judge
from botorch_palm._judge.statement import Statement
from botorch_palm._problem.problem import Problem
from botorch_palm._records import ConstraintArguments, SpaceArguments
from botorch_palm._search.threads import team_if_free

# It takes the acquisition function if there is one, the model and the caller's columns.
ObjectiveReader = Callable[[Any, ConvertedModel, list[int]], Objectives]


def read_problem(
    first: Any,
    where: SpaceArguments,
    read_objectives: ObjectiveReader,
    limits: ConstraintArguments,
    is_cautious: bool = False,
) -> tuple[Problem, Judge]:
    """Read the space, convert the model, and trace the objectives and the constraints.

    Args:
        first: The entry point's first argument.
        where: The space.
        read_objectives: The entry point's way to read what is optimised.
        limits: The outcome and nonlinear constraints.
        is_cautious: Whether an objective may need a variance.
    """
    with using_gpytorch(), team_if_free():
        given = unwrap(first)
        framework = given.framework
        space, columns = read_model_space(given, where)
        model = convert(given.model, space, is_cautious or limits.confidence is not None)
        objectives, reading = read_objectives(given.acquisition, model, columns)
        constraints = read_constraints(limits, model, columns)
        nodes = tuple(node for constraint in constraints for node in constraint.nodes)
        formulas = [*reading.nodes, *nodes]
        space = with_formulas_constants(space, where, columns, formulas, model.dtype)
        space = with_thresholds_reached(space, model.dtype)
        names = framework.names if framework else ()
        problem = Problem(
            objectives, nodes, space, columns, model.dtype, model.device, model.note, names
        )
        statement = Statement(model, where, reading, constraints, framework)
        judge = Judge(statement, problem)
        warn_if_unfitted(given.model)
        warn_of_bounds(
            where.bounds, problem, model, not framework or framework.has_bounds_array
        )
    return problem, judge

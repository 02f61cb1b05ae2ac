"""The entry points whose answers are sets: a Pareto front, and the near-optimal regions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal

from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import Module

from botorch_palm._arguments.front import read_objectives, read_reference, read_tolerances
from botorch_palm._arguments.linear import Constraint
from botorch_palm._arguments.objective import read_objective
from botorch_palm._arguments.options import read_options
from botorch_palm._arguments.problem import read_problem
from botorch_palm._driver.near_optimal import find_regions
from botorch_palm._driver.pareto import find_front
from botorch_palm._front import Front
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._numbers import as_non_negative, as_number
from botorch_palm._optimize import (
    CardinalityConstraint,
    NonlinearConstraint,
    OutcomeConstraints,
)
from botorch_palm._preparation import preparing_until
from botorch_palm._records import (
    MINUTE,
    ConstraintArguments,
    ObjectiveArguments,
    SearchArguments,
    SpaceArguments,
)
from botorch_palm._regions import Regions
from botorch_palm._result import State


def optimize_pareto_global(
    model: Module,
    bounds: Tensor | ArrayLike | None = None,
    *,
    objective: Callable[..., Tensor] | None = None,
    maximize: bool | Sequence[bool] = True,
    ref_point: Tensor | ArrayLike | None = None,
    atol: Tensor | ArrayLike | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    fixed_features_list: Sequence[Mapping[int, float]] | None = None,
    discrete_dims: Mapping[int, Iterable[float]] | None = None,
    cat_dims: Mapping[int, Iterable[float]] | None = None,
    choices: Tensor | ArrayLike | None = None,
    X_avoid: Tensor | ArrayLike | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    cardinality_constraints: Sequence[CardinalityConstraint] | None = None,
    outcome_constraints: OutcomeConstraints | None = None,
    risk_aversion: float | None = None,
    confidence: float | None = None,
    timeout_sec: float | None = MINUTE,
    max_nodes: int | None = None,
    num_restarts: int | None = None,
    raw_samples: int | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Front:
    """Find the Pareto front of several posterior means, and prove that nothing beats it.

    The arguments that are not listed here are those of `optimize_posterior_mean_global`, as
    are the errors.

    Example:
        >>> front = optimize_pareto_global(model, bounds, maximize=[True, False])
        >>> candidates, values = front.thinned(5)

    Args:
        model: A fitted model of several outputs, or a `MultiOutputPosteriorMean`.
        objective: `objective(Y, X=X)`, from `... x m` means to `... x k` values, written in
            torch. By default every output is an objective.
        maximize: One flag, or one for each objective.
        ref_point: `k` values, in the objectives' units and signs. Only the points that beat
            it in every objective are wanted.
        atol: One number or `k`. By default it is 1 % of each objective's standard deviation
            for two objectives, and 5 % for more.
        risk_aversion: Each objective counts as so many standard deviations worse. It must
            then be a weighted sum of the outputs.

    Returns:
        A `Front`, which unpacks as `(candidates, values)`.
    """
    where = SpaceArguments(
        bounds=bounds,
        fixed_features=fixed_features,
        fixed_features_list=fixed_features_list,
        discrete_dims=discrete_dims,
        cat_dims=cat_dims,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        cardinality_constraints=cardinality_constraints,
        choices=choices,
        X_avoid=X_avoid,
    )
    limits = ConstraintArguments(
        outcome_constraints=outcome_constraints,
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
        confidence=confidence,
    )
    search = SearchArguments(
        timeout_sec=timeout_sec,
        max_nodes=max_nodes,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        progress=progress,
        callback=callback,
        workers=workers,
        executor=executor,
    )
    goal = ObjectiveArguments(
        maximize=maximize, objective=objective, risk_aversion=risk_aversion
    )
    settings = read_options(search, where, limits)
    read = partial(read_objectives, goal)
    with preparing_until(settings.deadline):
        problem, judge = read_problem(model, where, read, limits, bool(risk_aversion))
        count = len(problem.objectives)
        return find_front(
            problem,
            judge,
            settings,
            read_tolerances(atol, count),
            read_reference(ref_point, count),
        )


def near_optimal_regions(
    model: Module | PosteriorMean | KernelSum,
    bounds: Tensor | ArrayLike | None = None,
    within: float | None = None,
    *,
    resolution: float = 0.01,
    maximize: bool = True,
    objective: Callable[..., Tensor] | None = None,
    posterior_transform: PosteriorTransform | None = None,
    atol: float | None = None,
    rtol: float = 0.0,
    method: Literal["auto"] = "auto",
    fixed_features: Mapping[int, float | Tensor] | None = None,
    fixed_features_list: Sequence[Mapping[int, float]] | None = None,
    discrete_dims: Mapping[int, Iterable[float]] | None = None,
    cat_dims: Mapping[int, Iterable[float]] | None = None,
    choices: Tensor | ArrayLike | None = None,
    X_avoid: Tensor | ArrayLike | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    cardinality_constraints: Sequence[CardinalityConstraint] | None = None,
    outcome_constraints: OutcomeConstraints | None = None,
    risk_aversion: float | None = None,
    confidence: float | None = None,
    timeout_sec: float | None = MINUTE,
    max_nodes: int | None = None,
    num_restarts: int | None = None,
    raw_samples: int | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Regions:
    """Find a few boxes that are proved to hold every point that is nearly optimal.

    The arguments that are not listed here are those of `optimize_posterior_mean_global`, as
    are the errors.

    Example:
        >>> for region in near_optimal_regions(model, bounds, within=0.5):
        ...     print(region.value, region.bounds)

    Args:
        within: How far short of the optimum a point may be, in the objective's units.
        resolution: How far a region may reach beyond its good points, as a share of each
            input's range.

    Returns:
        `Regions`: a sequence, best first.
    """
    where = SpaceArguments(
        bounds=bounds,
        fixed_features=fixed_features,
        fixed_features_list=fixed_features_list,
        discrete_dims=discrete_dims,
        cat_dims=cat_dims,
        inequality_constraints=inequality_constraints,
        equality_constraints=equality_constraints,
        cardinality_constraints=cardinality_constraints,
        choices=choices,
        X_avoid=X_avoid,
    )
    limits = ConstraintArguments(
        outcome_constraints=outcome_constraints,
        nonlinear_inequality_constraints=nonlinear_inequality_constraints,
        confidence=confidence,
    )
    search = SearchArguments(
        atol=atol,
        rtol=rtol,
        method=method,
        timeout_sec=timeout_sec,
        max_nodes=max_nodes,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        progress=progress,
        callback=callback,
        workers=workers,
        executor=executor,
    )
    goal = ObjectiveArguments(
        maximize=maximize,
        posterior_transform=posterior_transform,
        objective=objective,
        risk_aversion=risk_aversion,
    )
    if within is None:
        raise TypeError(
            "within is missing. Say how far short of the optimum a point may be."
        )
    short, share = as_non_negative(within, "within"), as_number(resolution, "resolution")
    if not 1e-6 <= share <= 1:
        raise ValueError(f"resolution must be from 1e-6 to 1, not {resolution!r}.")
    settings = read_options(search, where, limits)
    if settings.palm is not None:
        raise UnsupportedError('method="palm" proves one optimum only. Use method="auto".')
    read = partial(read_objective, goal)
    with preparing_until(settings.deadline):
        problem, judge = read_problem(model, where, read, limits, bool(risk_aversion))
        return find_regions(problem, judge, settings, short, share)

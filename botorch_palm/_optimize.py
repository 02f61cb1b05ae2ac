"""The entry points: arguments, then a problem, a search and a result."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, Literal

from botorch.acquisition import AcquisitionFunction, PosteriorMean
from botorch.acquisition.objective import PosteriorTransform
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import Module

from botorch_palm._arguments.acquisition import check_acquisition, read_acquisition
from botorch_palm._arguments.drop_in import check_drop_in
from botorch_palm._arguments.linear import Constraint
from botorch_palm._arguments.model import unwrap
from botorch_palm._arguments.objective import read_objective
from botorch_palm._arguments.options import read_options
from botorch_palm._arguments.problem import read_problem
from botorch_palm._driver.optimum import find_optimum
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._palm.settings import PalmMean
from botorch_palm._preparation import preparing_until
from botorch_palm._records import (
    FIVE_SECONDS,
    MINUTE,
    ConstraintArguments,
    DropInArguments,
    ObjectiveArguments,
    SearchArguments,
    SpaceArguments,
)
from botorch_palm._result import Result, State

NonlinearConstraint = tuple[Callable[[Tensor], Tensor], bool]
OutcomeConstraints = tuple[Tensor, Tensor] | Sequence[Callable[[Tensor], Tensor]]
CardinalityConstraint = tuple[Iterable[int], int] | tuple[Iterable[int], int, int, Any]


def optimize_posterior_mean_global(
    model: Module | PosteriorMean | KernelSum | None = None,
    bounds: Tensor | ArrayLike | None = None,
    q: int = 1,
    num_restarts: int | None = None,
    raw_samples: int | None = None,
    options: Mapping[str, Any] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    *acqf_args: Any,
    maximize: bool = True,
    atol: float | None = None,
    rtol: float = 0.0,
    timeout_sec: float | None = MINUTE,
    max_nodes: int | None = None,
    method: Literal["auto", "palm"] | PalmMean = "auto",
    fixed_features_list: Sequence[Mapping[int, float]] | None = None,
    discrete_dims: Mapping[int, Iterable[float]] | None = None,
    cat_dims: Mapping[int, Iterable[float]] | None = None,
    cardinality_constraints: Sequence[CardinalityConstraint] | None = None,
    choices: Tensor | ArrayLike | None = None,
    X_avoid: Tensor | ArrayLike | None = None,
    posterior_transform: PosteriorTransform | None = None,
    objective: Callable[..., Tensor] | None = None,
    outcome_constraints: OutcomeConstraints | None = None,
    risk_aversion: float | None = None,
    confidence: float | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    **acqf_kwargs: Any,
) -> Result:
    """Find the global optimum of a fitted GP's posterior mean, and prove it.

    A call to `optimize_acqf` with a `PosteriorMean` works with only the name changed.

    Example:
        >>> candidate, value = optimize_posterior_mean_global(model, bounds)

    Args:
        model: A fitted model, a `KernelSum`, or a `PosteriorMean`, whose direction, sign
            and posterior transform then apply. It may be passed as `acq_function`.
        bounds: The `2 x d` box, in the units that `model.posterior` takes.
        q: Must be 1.
        num_restarts: How many starts the first local search has. 0 turns all local
            search off. The proof does not depend on it.
        raw_samples: From how many points those starts are chosen.
        options: Multistart's options, which a proof does not need.
        inequality_constraints: `(indices, coefficients, rhs)`, each meaning
            `sum(x[indices] * coefficients) >= rhs`.
        equality_constraints: The same, with `==`.
        nonlinear_inequality_constraints: `(function, True)`, each meaning
            `function(x) >= 0` for a `d` tensor. It must be written in torch.
        fixed_features: `{column: value}`.
        acqf_args: The rest of `optimize_acqf`'s arguments, like `acqf_kwargs`.
        maximize: The direction. `value` is the posterior mean itself either way.
        atol: Stop when `gap <= max(atol, rtol * abs(value))`. It is in the outcome's
            units, and by default 1e-4 of the training targets' standard deviation.
        rtol: See `atol`.
        timeout_sec: A limit on the whole call, or `None`. If it is left at its default, a
            search that is hopeless stops within about 5 s.
        max_nodes: A limit on the number of boxes, which does not depend on the clock.
        method: `"auto"` needs no licence. `"palm"` or a `PalmMean` runs the paper's
            algorithm on Gurobi.
        fixed_features_list: Alternatives for `fixed_features`, of which the best is found.
        discrete_dims: `{column: allowed values}`.
        cat_dims: `{column: allowed values}`, for categories.
        cardinality_constraints: `(indices, at_most)`: so many of these columns may differ
            from zero. `(indices, at_most, at_least, threshold)` also wants `at_least` of
            them to reach `threshold` in size.
        choices: `n x d` points, of which the best is found. `bounds` may then be left out.
        X_avoid: Points to leave out of `choices`, or of a space with no continuous column.
        objective: `objective(Y, X=X)`, from `... x m` means and `... x d` points to `...`
            values, written in torch. `value`, `bound` and `atol` are then in its units.
        posterior_transform: A `ScalarizedPosteriorTransform`, for several outputs.
        outcome_constraints: `(A, b)`, `k x m` and `k x 1`, meaning `A @ mean(x) <= b`.
            Or functions of `... x m` means, each feasible where it is at most zero.
        risk_aversion: `k`: optimise `mean - k * std`, or `mean + k * std` when minimising.
        confidence: Each outcome constraint must hold with at least this probability.
        progress: Whether to show a progress line. By default one appears in a terminal
            or a notebook after two seconds.
        callback: Gets a `State` between batches, and stops the search by returning true.
        workers: How many processes a long search may use, or -1 for one a core.
        executor: Your own pool or cluster, in place of `workers`.
        acqf_kwargs: The rest of `optimize_acqf`'s keywords. Any that would change the
            answer raises.

    Returns:
        A `Result`, which unpacks as `(candidate, value)`. If a limit left a gap, there is
        also one `OptimizationWarning`.

    Raises:
        UnsupportedError: The model or an argument cannot be given a proof.
        InfeasibilityError: No point satisfies the constraints.
        CandidateGenerationError: A limit came before any feasible point.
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
        timeout_sec=timeout_sec,
        max_nodes=max_nodes,
        method=method,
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
    first = acqf_kwargs.pop("acq_function", None) if model is None else model
    settings = read_options(search, where, limits)
    check_drop_in(
        DropInArguments(optimize_posterior_mean_global, q, acqf_args, acqf_kwargs)
    )
    read = partial(read_objective, goal)
    with preparing_until(settings.deadline):
        problem, judge = read_problem(first, where, read, limits, bool(risk_aversion))
        return find_optimum(problem, judge, settings)


def optimize_acqf_global(
    acq_function: AcquisitionFunction,
    bounds: Tensor | ArrayLike | None = None,
    q: int = 1,
    num_restarts: int | None = None,
    raw_samples: int | None = None,
    options: Mapping[str, Any] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: Sequence[NonlinearConstraint] | None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    *acqf_args: Any,
    atol: float | None = None,
    rtol: float | None = None,
    timeout_sec: float | None = FIVE_SECONDS,
    max_nodes: int | None = None,
    method: Literal["auto", "palm"] | PalmMean = "auto",
    fixed_features_list: Sequence[Mapping[int, float]] | None = None,
    discrete_dims: Mapping[int, Iterable[float]] | None = None,
    cat_dims: Mapping[int, Iterable[float]] | None = None,
    cardinality_constraints: Sequence[CardinalityConstraint] | None = None,
    choices: Tensor | ArrayLike | None = None,
    X_avoid: Tensor | ArrayLike | None = None,
    outcome_constraints: OutcomeConstraints | None = None,
    confidence: float | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    **acqf_kwargs: Any,
) -> Result:
    """Find the global maximum of an analytic acquisition function, and prove it.

    A call to `optimize_acqf` with `q=1` works with only the name changed. The arguments
    that are not listed here are those of `optimize_posterior_mean_global`, as are the
    errors.

    Example:
        >>> improvement = LogExpectedImprovement(model, best_f)
        >>> candidate, value = optimize_acqf_global(improvement, bounds)

    Args:
        acq_function: `PosteriorMean`, `UpperConfidenceBound`, `PosteriorStandardDeviation`,
            expected improvement or probability of improvement or their logarithms, or
            `LogConstrainedExpectedImprovement`; perhaps in
            `FixedFeatureAcquisitionFunction`.
        atol: By default 1e-4 of the outcome's scale for a function in its units, and 1e-3
            for a logarithm.
        rtol: By default 1e-3 for an improvement or a probability, unless `atol` is given.
        timeout_sec: The default is short, because this runs inside loops.

    Returns:
        A `Result` in the function's units.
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
        timeout_sec=timeout_sec,
        max_nodes=max_nodes,
        method=method,
        num_restarts=num_restarts,
        raw_samples=raw_samples,
        progress=progress,
        callback=callback,
        workers=workers,
        executor=executor,
    )
    first = unwrap(acq_function)
    function = first.acquisition or first.model
    check_acquisition(function, q)
    settings = read_options(search, where, limits)
    check_drop_in(DropInArguments(optimize_acqf_global, q, acqf_args, acqf_kwargs))
    is_cautious = type(function) is not PosteriorMean
    with preparing_until(settings.deadline):
        problem, judge = read_problem(
            acq_function, where, read_acquisition, limits, is_cautious
        )
        return find_optimum(problem, judge, settings)

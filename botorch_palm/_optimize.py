"""The entry point: arguments, then a problem, a search and a result."""

from __future__ import annotations

import inspect
import math
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Literal

import torch
from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import OptimizationWarning, UnsupportedError
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import Module

from botorch_palm._arguments.drop_in import check_drop_in
from botorch_palm._arguments.space import Constraint, read_space
from botorch_palm._arguments.target import read_target
from botorch_palm._driver.formulation import Formulation
from botorch_palm._driver.solve import Options, solve
from botorch_palm._kernel_sum import KernelSum
from botorch_palm._numbers import as_count, as_non_negative
from botorch_palm._palm.settings import PalmMean
from botorch_palm._result import ADVICE, Result, State, Status


def optimize_posterior_mean_global(
    model: Module | PosteriorMean | KernelSum | None = None,
    bounds: Tensor | ArrayLike | None = None,
    q: int = 1,
    num_restarts: int | None = None,
    raw_samples: int | None = None,
    options: Mapping[str, Any] | None = None,
    inequality_constraints: Sequence[Constraint] | None = None,
    equality_constraints: Sequence[Constraint] | None = None,
    nonlinear_inequality_constraints: None = None,
    fixed_features: Mapping[int, float | Tensor] | None = None,
    *acqf_args: Any,
    maximize: bool = True,
    atol: float | None = None,
    rtol: float = 0.0,
    timeout_sec: float | None = 60.0,
    max_nodes: int | None = None,
    method: Literal["auto", "palm"] | PalmMean = "auto",
    fixed_features_list: Sequence[Mapping[int, float]] | None = None,
    discrete_dims: Mapping[int, Iterable[float]] | None = None,
    cat_dims: Mapping[int, Iterable[float]] | None = None,
    posterior_transform: PosteriorTransform | None = None,
    outcome_constraints: tuple[Tensor, Tensor] | None = None,
    progress: bool | None = None,
    callback: Callable[[State], Any] | None = None,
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
        nonlinear_inequality_constraints: Must be `None`.
        fixed_features: `{column: value}`.
        acqf_args: The rest of `optimize_acqf`'s arguments, like `acqf_kwargs`.
        maximize: The direction. `value` is the posterior mean itself either way.
        atol: Stop when `gap <= max(atol, rtol * abs(value))`. It is in the outcome's
            units, and by default 1e-4 of the training targets' standard deviation.
        rtol: See `atol`.
        timeout_sec: A limit on the whole call, or `None`.
        max_nodes: A limit on the number of boxes, which does not depend on the clock.
        method: `"auto"` needs no licence. `"palm"` or a `PalmMean` runs the paper's
            algorithm on Gurobi.
        fixed_features_list: Alternatives for `fixed_features`, of which the best is found.
        discrete_dims: `{column: allowed values}`.
        cat_dims: `{column: allowed values}`, for categories.
        posterior_transform: A `ScalarizedPosteriorTransform`, for several outputs.
        outcome_constraints: `(A, b)`, `k x m` and `k x 1`, meaning `A @ mean(x) <= b`.
        progress: Whether to show a progress line. By default one appears in a terminal
            or a notebook after two seconds.
        callback: Gets a `State` between batches, and stops the search by returning true.
        executor: Workers to share subtrees out to.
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
    started = time.monotonic()
    if model is None:
        model = acqf_kwargs.pop("acq_function", None)
    acqf_kwargs |= {
        "q": q,
        "nonlinear_inequality_constraints": nonlinear_inequality_constraints,
    }
    check_drop_in(acqf_args, acqf_kwargs, _KEYWORDS)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, not {callback!r}.")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {executor!r}."
        )
    settings = Options(
        started=started,
        atol=None if atol is None else as_non_negative(atol, "atol"),
        rtol=as_non_negative(rtol, "rtol"),
        timeout_sec=math.inf
        if timeout_sec is None
        else as_non_negative(timeout_sec, "timeout_sec"),
        max_nodes=math.inf if max_nodes is None else as_count(max_nodes, "max_nodes", 0),
        palm=_read_method(
            method,
            fixed_features_list=fixed_features_list,
            discrete_dims=discrete_dims,
            cat_dims=cat_dims,
            outcome_constraints=outcome_constraints,
            executor=executor,
        ),
        num_restarts=1
        if num_restarts is None
        else as_count(num_restarts, "num_restarts", 0),
        raw_samples=64 if raw_samples is None else as_count(raw_samples, "raw_samples", 1),
        progress=progress,
        callback=callback,
        executor=executor,
    )
    with torch.no_grad():
        space = read_space(
            bounds,
            fixed_features,
            fixed_features_list,
            discrete_dims,
            cat_dims,
            inequality_constraints,
            equality_constraints,
        )
        target = read_target(
            model, space.box, maximize, posterior_transform, outcome_constraints
        )
        formulation = Formulation(target.mean, target.constraints, space, target.maximize)
    result = solve(formulation, settings)
    if result.status not in (Status.OPTIMAL, Status.STOPPED):
        warnings.warn(
            f"The search ended ({result.status}) with a gap of {float(result.gap):.3g}: a "
            f"point may be better than the candidate by that much. {ADVICE[result.status]}",
            OptimizationWarning,
            stacklevel=2,
        )
    return result


_KEYWORDS = tuple(inspect.signature(optimize_posterior_mean_global).parameters)


def _read_method(method: Any, **beyond_palm: Any) -> PalmMean | None:
    if method == "auto":
        return None
    if method != "palm" and not isinstance(method, PalmMean):
        raise ValueError(f'method must be "auto", "palm" or a PalmMean, not {method!r}.')
    for name, value in beyond_palm.items():
        if value:
            raise UnsupportedError(
                f'method="palm" does not take {name}. Use method="auto".'
            )
    return method if isinstance(method, PalmMean) else PalmMean()

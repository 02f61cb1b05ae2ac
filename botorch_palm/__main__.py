"""`python -m botorch_palm`: prove two optima of the paper's N-benzylation study."""

import argparse
import statistics
import time
import warnings

import torch
from botorch.acquisition import PosteriorMean
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models.model import Model
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_palm import Result, _benzylation, optimize_posterior_mean_global

_SEEDS = 10


def _main() -> None:
    argparse.ArgumentParser("python -m botorch_palm", description=__doc__).parse_args()
    x, impurity, sty = _benzylation.measurements()
    bounds = x.new_tensor(_benzylation.BOUNDS)
    print(f"N-benzylation: {len(x)} experiments by Schweidtmann et al. (2018)")
    print("The goal is the highest space-time yield, in kg/(m3 h), within 5 % impurity.")
    _solve_penalised(x, impurity, sty, bounds)
    _solve_constrained(x, impurity, sty, bounds)


def _solve_penalised(x: Tensor, impurity: Tensor, sty: Tensor, bounds: Tensor) -> None:
    """Prove the paper's optimum, and say why it is no recommendation."""
    print("\n1. The paper's model: minimise one GP of 100 * max(impurity - 5, 0) - yield")
    cost = _benzylation.penalised_cost(impurity, sty)
    model = _benzylation.fit_paper_model(x, cost, bounds)
    result = optimize_posterior_mean_global(model, bounds, maximize=False)
    value, bound = (cost.mean() + cost.std() * end for end in (result.value, result.bound))
    _show(
        result,
        value=f"{result.value:.4f} standardised, a cost of {value:.2f}",
        bound=f"{result.bound:.4f} standardised, a cost of {bound:.2f}",
    )
    _compare_with_multistart(model, bounds, float(result.value))
    # The penalty is never negative, so the yield is at least minus the cost.
    print(
        f"\nThat cost implies a yield of at least {int(-value)}, yet the highest measured "
        f"is {sty.max():.0f}.\nIt is a swing of the model: the penalty has a kink, which a "
        "smooth GP overshoots.\nA proof is about the model, and cannot mend it."
    )


def _solve_constrained(x: Tensor, impurity: Tensor, sty: Tensor, bounds: Tensor) -> None:
    """Prove the highest predicted yield whose predicted impurity is within the limit."""
    print("\n2. The problem as stated: maximise a GP of yield, with a GP of impurity <= 5")
    model = _benzylation.fit_default_models(x, (sty, impurity), bounds)
    limit = _benzylation.IMPURITY_LIMIT
    result = optimize_posterior_mean_global(
        model,
        bounds,
        posterior_transform=ScalarizedPosteriorTransform(x.new_tensor([1, 0])),
        outcome_constraints=(x.new_tensor([[0, 1]]), x.new_tensor([[limit]])),
    )
    _show(
        result,
        impurity=f"{model.posterior(result.candidate).mean[0, 1]:.2f} %",
        value=f"{result.value:.2f}",
        bound=f"{result.bound:.2f}",
    )
    print(
        f"\nA yield of {result.value:.0f} is plausible: the best measured within the limit "
        f"is {sty[impurity <= limit].max():.0f}."
    )


def _compare_with_multistart(model: Model, bounds: Tensor, minimum: float) -> None:
    print("\nMultistart on that model: optimize_acqf(num_restarts=20, raw_samples=1024)")
    acquisition, seconds, misses = PosteriorMean(model, maximize=False), [], 0
    for seed in range(_SEEDS):
        torch.manual_seed(seed)
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            _, negated = optimize_acqf(
                acquisition, bounds, q=1, num_restarts=20, raw_samples=1024
            )
        seconds.append(time.perf_counter() - started)
        shortfall = float(-negated - minimum)
        misses += shortfall > 1e-3
        verdict = f"misses by {shortfall:.3f}" if shortfall > 1e-3 else "finds it"
        print(f"  seed {seed:<11} {-negated:.4f} {verdict}")
    median = statistics.median(seconds)
    print(f"  missed in {misses} of {_SEEDS} seeds, at a median of {median:.3f} s a call")


def _show(result: Result, **figures: str) -> None:
    """Print a result's conditions, then the given figures, its status and its time."""
    settings = (f"{setting:.4g}" for setting in result.candidate[0])
    rows = dict(zip(_benzylation.CONDITIONS, settings, strict=True)) | figures
    rows |= {"status": result.status, "time": f"{result.runtime:.3f} s"}
    for name, text in rows.items():
        print(f"  {name:16} {text}")


if __name__ == "__main__":
    _main()

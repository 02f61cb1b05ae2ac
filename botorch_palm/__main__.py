"""`python -m botorch_palm`: prove the optimum of the paper's N-benzylation model."""

import argparse
import statistics
import time
import warnings

import torch
from botorch.acquisition import PosteriorMean
from botorch.optim import optimize_acqf

from botorch_palm import _benzylation, optimize_posterior_mean_global

_SEEDS = 10


def _main() -> None:
    argparse.ArgumentParser("python -m botorch_palm", description=__doc__).parse_args()
    x, impurity, sty = _benzylation.measurements()
    cost = _benzylation.penalised_cost(impurity, sty)
    bounds = torch.tensor(_benzylation.BOUNDS, dtype=torch.float64)
    print(f"N-benzylation: {len(x)} experiments by Schweidtmann et al. (2018)")
    print("Minimising a GP's mean of 100 * max(impurity - 5 %, 0) - space-time yield\n")
    model = _benzylation.fit_paper_model(x, cost, bounds)

    result = optimize_posterior_mean_global(model, bounds, maximize=False)
    print("optimize_posterior_mean_global")
    for name, setting in zip(_benzylation.CONDITIONS, result.candidate[0], strict=True):
        print(f"  {name:16} {setting:.4g}")
    for name, number in (("value", result.value), ("bound", result.bound)):
        original = cost.mean() + cost.std() * number
        print(f"  {name:16} {number:.4f} standardised, {original:.2f} in kg/(m3 h)")
    print(f"  {'status':16} {result.status}")
    print(f"  {'time':16} {result.runtime:.3f} s\n")

    print("optimize_acqf(PosteriorMean, q=1, num_restarts=20, raw_samples=1024)")
    acquisition, seconds, misses = PosteriorMean(model, maximize=False), [], 0
    for seed in range(_SEEDS):
        torch.manual_seed(seed)
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            _, negated = optimize_acqf(
                acquisition, bounds, q=1, num_restarts=20, raw_samples=1024
            )
        seconds.append(time.perf_counter() - started)
        shortfall = float(-negated - result.value)
        misses += shortfall > 1e-3
        verdict = f"misses by {shortfall:.3f}" if shortfall > 1e-3 else "finds it"
        print(f"  seed {seed:<11} {-negated:.4f} {verdict}")
    median = statistics.median(seconds)
    print(f"  missed in {misses} of {_SEEDS} seeds, at a median of {median:.3f} s a call")


if __name__ == "__main__":
    _main()

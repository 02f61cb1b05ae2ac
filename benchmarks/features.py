"""`python -m benchmarks.features`: kernels of features and formulas, beside multistart."""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from scipy.optimize import minimize
from torch import Tensor

from benchmarks.feature_models import MODELS, Data, Fitted, build, plain
from benchmarks.report import outcome, table
from benchmarks.runs import Run, median, timed
from botorch_palm import optimize_posterior_mean_global

POINTS_PER_INPUT = 15
RESTARTS, SAMPLES = 20, 1024
MISS = 1e-3
SKLEARN = "scikit-learn polynomial"
# Our call, given a time limit, and multistart's.
Rivals = tuple[Callable[..., Run], Callable[[], float]]


class _Value(AcquisitionFunction):
    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted.model)
        self._value = fitted.value

    def forward(self, X: Tensor) -> Tensor:
        return self._value(X[:, 0])


def _botorch(name: str, bounds: Tensor, seed: int) -> Rivals:
    fitted = build(MODELS[name], bounds, seed, POINTS_PER_INPUT * bounds.shape[1])
    return (
        partial(
            timed, optimize_posterior_mean_global, fitted.model, bounds, **fitted.keywords
        ),
        lambda: float(optimize_acqf(_Value(fitted), bounds, 1, RESTARTS, SAMPLES)[1]),
    )


def _sklearn(name: str, bounds: Tensor, seed: int) -> Rivals:
    """It has no gradients, so multistart is SciPy's, with finite differences."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import PolynomialFeatures

    from botorch_palm.integration.sklearn import best_point

    def fit(data: Data) -> Fitted:
        gp = GaussianProcessRegressor(
            kernels.RBF() + kernels.WhiteKernel(), normalize_y=True
        )
        return plain(make_pipeline(PolynomialFeatures(), gp).fit(data.x, data.y[:, 0]))

    box, count = bounds.numpy(), POINTS_PER_INPUT * bounds.shape[1]
    model = build(fit, bounds, seed, count).model

    def multistart() -> float:
        points = np.random.default_rng(seed).uniform(*box, (SAMPLES, box.shape[1]))
        starts = points[model.predict(points).argsort()[-RESTARTS:]]
        descend = partial(minimize, lambda x: -model.predict(x[None])[0], bounds=box.T)
        return -min(descend(start).fun for start in starts)

    def ours(**keywords: Any) -> Run:
        started, best = time.perf_counter(), best_point(model, box, **keywords)
        seconds = time.perf_counter() - started
        return Run(seconds, best.status == "optimal", best.value, best.gap)

    return ours, multistart


def _compare(
    rivals: Rivals, replicates: int, timeout: float
) -> tuple[Run, Run, list[bool]]:
    """Alternate the two. Return their medians, and whether each multistart fell short."""
    ours, multistart = rivals
    ours(max_nodes=1, num_restarts=0)  # Warms the caches.
    proofs: list[Run] = []
    guesses: list[Run] = []
    for _ in range(replicates):
        started, value = time.perf_counter(), multistart()
        guesses.append(Run(time.perf_counter() - started, False, value))
        if sum(run.seconds for run in proofs) < 1:
            proofs.append(ours(timeout_sec=timeout))
    misses = [proofs[0].value - guess.value > MISS for guess in guesses]
    return median(proofs), median(guesses), misses


def run(
    names: Sequence[str], dims: Sequence[int], seeds: range, replicates: int, timeout: float
) -> str:
    """Return a table of our time over multistart's. A time-out counts as its limit."""
    ratios, proved, missed = (defaultdict(list) for _ in range(3))
    for dim, name, seed in product(dims, names, seeds):
        bounds = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)
        rivals = (_sklearn if name == SKLEARN else _botorch)(name, bounds, seed)
        torch.manual_seed(seed)
        proof, guess, misses = _compare(rivals, replicates, timeout)
        ratio = proof.seconds / guess.seconds
        cells = outcome(proof), f"{proof.nodes:,}", f"{guess.seconds:.3g}", f"{ratio:.2f}"
        print(f"{name}, d = {dim}", *cells, sep=" | ", flush=True)
        for key in ((name, dim), ("All", dim)):
            ratios[key].append(ratio)
            proved[key].append(proof.solved)
        missed[dim] += misses

    def cell(key: tuple[str, int]) -> str:
        unproved = proved[key].count(False)
        return f"{geometric_mean(ratios[key]):.2g}" + f" ({unproved} open)" * bool(unproved)

    rows = [[name, *(cell((name, dim)) for dim in dims)] for name in [*names, "All"]]
    rows.append(["Multistart missed", *(f"{sum(m)}/{len(m)}" for m in missed.values())])
    return table(["Model", *(f"{dim} inputs" for dim in dims)], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.features", description=__doc__)
    add, names = parser.add_argument, [*MODELS, SKLEARN]
    add("--models", nargs="+", choices=names, default=names, metavar="NAME")
    add("--inputs", nargs="+", type=int, default=[2, 4, 6, 8])
    add("--seed", type=int, default=0, help="the first model's")
    add("--seeds", type=int, default=1, help="how many models of each kind and size")
    add("--replicates", type=int, default=1, help="how many timed runs of each solver")
    add("--timeout", type=float, default=5, help="seconds for each proof")
    given = parser.parse_args(arguments)
    seeds = range(given.seed, given.seed + given.seeds)
    with warnings.catch_warnings(action="ignore"):
        print(run(given.models, given.inputs, seeds, given.replicates, given.timeout))


if __name__ == "__main__":
    main()

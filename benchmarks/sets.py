"""`python -m benchmarks.sets`: fronts beside NSGA-II's and MAiNGO's, and regions."""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from statistics import geometric_mean, median
from typing import Any

import torch
from botorch.acquisition.multioutput_acquisition import MultiOutputPosteriorMean
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.test_functions import multi_objective as problems
from botorch.utils import standardize
from botorch.utils.multi_objective.optimize import optimize_with_nsgaii
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from benchmarks import loops, peers, selection
from benchmarks.instances import Instance, fixed_design
from benchmarks.report import table
from botorch_palm import (
    near_optimal_regions,
    optimize_pareto_global,
    optimize_posterior_mean_global,
)

PROBLEMS = {
    "BraninCurrin": problems.BraninCurrin(),
    "GMM": problems.GMM(),
    "ZDT3": problems.ZDT3(4),
    "DTLZ2": problems.DTLZ2(6),
    "ZDT1": problems.ZDT1(8),
    "DTLZ7": problems.DTLZ7(10),
    "GMM-3": problems.GMM(num_objectives=3),
    "DTLZ2-3-small": problems.DTLZ2(4, 3),
    "VehicleSafety": problems.VehicleSafety(),
    "DTLZ2-3": problems.DTLZ2(6, 3),
    "Penicillin": problems.Penicillin(),
    "GMM-4": problems.GMM(num_objectives=4),
    "CarSideImpact": problems.CarSideImpact(),
}
WITHIN = 0.1


def front_model(name: str, seed: int) -> Instance:
    """Fit BoTorch's default model to `20 + 10 d` Sobol points, with 2 % of noise."""
    torch.manual_seed(seed)
    problem, dim = PROBLEMS[name].double(), PROBLEMS[name].dim
    x = torch.quasirandom.SobolEngine(dim, True, seed).draw(20 + 10 * dim).double()
    y = standardize(-problem(problem.bounds[0].lerp(problem.bounds[1], x)))
    model = SingleTaskGP(x, y + 0.02 * torch.randn_like(y))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    bounds = x.new_tensor([[0] * dim, [1] * dim])
    return Instance("Front", f"{name} d={dim} #{seed}", model, bounds, maximize=True)


def _models(seed: int, names: list[str]) -> Iterator[Instance]:
    return selection.generated((front_model, (name, seed)) for name in names)


def _timed(call: Callable[..., Any], *args: Any, **keywords: Any) -> tuple[float, Any]:
    """Return the median time of up to three calls, and the last answer."""
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 2:
        started = time.perf_counter()
        answer = call(*args, **keywords)
        seconds.append(time.perf_counter() - started)
    return median(seconds), answer


def _short(values: Tensor, of: Tensor) -> float:
    """Return the most by which all these values fall behind one of the others."""
    return max(0.0, float((of[:, None] - values).amax(-1).amin(-1).max()))


def _summary(groups: dict[str, list[tuple[bool, float]]]) -> str:
    rows = [
        [
            name,
            f"{sum(proved for proved, _ in runs)}/{len(runs)}",
            f"{geometric_mean(ratio for _, ratio in runs):.2f}",
            f"{max(ratio for _, ratio in runs):.2f}",
        ]
        for name, runs in groups.items()
    ]
    return table(["Models", "Proved", "Ratio", "Worst"], rows)


def fronts(seed: int, only: list[str] | None) -> None:
    """Both run at their defaults. Shortfalls are in standard deviations."""
    rows, groups = [], defaultdict(list)
    for instance in _models(seed, only or list(PROBLEMS)):
        model, bounds = instance.model, instance.bounds
        count, dim = model.num_outputs, bounds.shape[1]
        ours, front = _timed(optimize_pareto_global, model, bounds)
        mean = MultiOutputPosteriorMean(model)
        theirs, (_, guess) = _timed(optimize_with_nsgaii, mean, bounds, count, seed=seed)
        is_proved = front.status == "optimal"
        size = "" if count == 2 else ", up to 6 inputs" if dim <= 6 else ", 7 inputs"
        groups[f"{count} objectives{size}"].append((is_proved, ours / theirs))
        rows.append(
            [
                instance.name,
                str(count),
                f"{ours:.2f}" if is_proved else f"gap {front.gap.max():.2g}",
                f"{front.num_nodes:,}",
                f"{len(front.values):,}",
                f"{ours / theirs:.2f}",
                f"{_short(guess, front.values):.3f}",
                f"{_short(front.values, guess):.3f}",
            ]
        )
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Model", "Objectives", "Seconds", "Boxes", "Points", "Ratio"]
    print(table([*header, "NSGA-II is short by", "We are short by"], rows))
    print(_summary(groups))


def maingo(seed: int, only: list[str] | None) -> None:
    """MAiNGO proves ten points, each to 1 % of a standard deviation."""
    rows = []
    for instance in _models(seed, only or ["BraninCurrin", "GMM"]):
        ours, _ = _timed(optimize_pareto_global, instance.model, instance.bounds)
        theirs, proved = peers.maingo_front(instance, atol=0.01, limit=5)
        cells = f"{ours:.2f}", f"{theirs:.1f}", f"{proved}/10", f"{theirs / ours:.0f}"
        rows.append([instance.name, *cells])
    print(table(["Model", "Our front (s)", "MAiNGO (s)", "Proved", "Ratio"], rows))


def regions(seed: int, only: list[str] | None) -> None:
    """The ratio is to the time of the optimum alone."""
    dims = [dim for dim in loops.FUNCTIONS if dim <= 8]
    recipes = [(loops.model, (dim, rbf, seed)) for dim in dims for rbf in (True, False)]
    recipes += [(fixed_design, ("Levy", dim, 20 * dim)) for dim in (2, 4, 6)]
    runs = []
    for instance in selection.generated(recipes):
        if only and not any(name in instance.name for name in only):
            continue
        given, direction = (instance.model, instance.bounds), {"maximize": False}
        alone, _ = _timed(optimize_posterior_mean_global, *given, **direction)
        seconds, found = _timed(near_optimal_regions, *given, WITHIN, **direction)
        runs.append((found.status == "optimal", seconds / alone))
        cells = len(found), found.status, f"{found.num_nodes:,}", f"{seconds:.2f}"
        print(instance.name, *cells, f"{seconds / alone:.1f}", sep=" | ", flush=True)
    print(_summary({"Regions": runs}))


def main() -> None:
    studies = {study.__name__: study for study in (fronts, maingo, regions)}
    parser = argparse.ArgumentParser("python -m benchmarks.sets", description=__doc__)
    parser.add_argument("study", choices=list(studies))
    parser.add_argument("--seed", type=int, default=0, help="seeds the models")
    parser.add_argument("--only", nargs="+", help="names of test problems; default: all")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        studies[arguments.study](arguments.seed, arguments.only)


if __name__ == "__main__":
    main()

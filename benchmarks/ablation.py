"""`python -m benchmarks.ablation`: switch off each bound and tuned rule in turn."""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pkgutil import resolve_name
from statistics import geometric_mean, median
from typing import Any, NamedTuple
from unittest import mock

import torch
from botorch.acquisition import LogExpectedImprovement, UpperConfidenceBound
from botorch.utils import standardize

from benchmarks import instances as made
from benchmarks import loops, selection
from benchmarks.report import table
from benchmarks.variations import variations
from botorch_palm import (
    KernelSum,
    optimize_acqf_global,
    optimize_posterior_mean_global,
)

# A search without a part may take so many times as long, or half a second.
LONGEST = 5


def _never(*_: Any) -> bool:
    return False


# For each part, the names in the package to replace, and their replacements.
SWITCHES: dict[str, dict[str, Any]] = {
    "Analytic": {"_bounding.bounds.analytic:Analytic.useful_radii": (math.inf, math.inf)},
    "Series": {"_bounding.bounds.series:Series.suits": classmethod(_never)},
    "Series: localised norm": {"_bounding.bounds.series:localising_pays": _never},
    "Directed series": {"_bounding.bounds.directed_series:_MIN_COLUMNS": math.inf},
    "Hermite": {"_bounding.bounds.hermite:Hermite.suits": _never},
    "Mixture": {"_bounding.bounds.mixture:Mixture.suits": _never},
    "Taylor": {"_bounding.bounds.taylor:Taylor.suits": _never},
    "Dipole": {"_bounding.bounds.dipole:Dipole.suits": _never},
    "Shells": {"_search.shell_schedule:_TRY_SHELLS": math.inf},
    "Shells: second degree": {"_bounding.bounds.shells:_MAX_COLUMNS": {1: 128, 2: 0}},
    "Termwise kriging": {"_bounding.bounds.termwise_kriging:TermwiseKriging.suits": _never},
    "Tighter low end of a variance": {"_bounding.choice.leaves:_WIDE": -math.inf},
    "Cubic terms on faces": {
        "_bounding.algebra.reduction:_without_squares": lambda q: q.coefficients.clone()
    },
    "Descent on a quadratic": {"_bounding.algebra.minimization:_DESCENT_STEPS": 0},
    "Multipliers": {"_bounding.algebra.lagrangian:_ITERATIONS": 0},
    "Back-off of stages": {"_bounding.choice.relaxation:_MIN_CREDIT": 0},
    "No split after ample trimming": {"_bounding.choice.relaxation:_AMPLE_GAIN": math.inf},
    "Two splits after no trimming": {"_bounding.choice.relaxation:_NO_GAIN": -math.inf},
    "Finer boxes at the incumbent": {"_search.branching:_NEAR": 1e100},
    "Thorough local search": {
        "_search.loop:_THOROUGH_WORK": math.inf,
        "_search.loop:_THOROUGH_WITH_VARIANCE": math.inf,
    },
}
Problems = Iterator[tuple[str, Callable[..., Any]]]


def dense_matern(dim: int, seed: int) -> made.Instance:
    problem = loops.objective(dim)
    bounds = problem.bounds.double()
    x = made.design(40 * dim, bounds, seed)
    model = made.fit_default(x, standardize(problem(x)), bounds, rbf=False)
    return made.Instance("", f"Dense design, Matérn 5/2: d={dim}", model, bounds)


def _means(seed: int) -> Problems:
    recipes = [
        *selection.GROUPS["studies"](False, seed),
        *(
            (loops.model, (d, r, seed))
            for d in (3, 5, 6, 7, 8, 10, 14, 20)
            for r in (True, False)
        ),
        *((dense_matern, (dim, seed)) for dim in (5, 6, 7)),
        *((variations, (dim, seed)) for dim in (8, 10)),
    ]
    for one in selection.generated(recipes):
        keywords = {"maximize": one.maximize, **(one.arguments or {})}
        yield (
            one.name,
            partial(optimize_posterior_mean_global, one.model, one.bounds, **keywords),
        )


def _awkward(seed: int) -> Problems:
    """Interpolants: of smooth data, of replicates that disagree, and in a huge box."""
    bounds = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
    x = made.design(60, bounds, seed)
    y = (4 * x).sin().sum(-1)
    twice = torch.cat([x, x[:10] + 1e-6]), torch.cat([y, y[:10] + 0.1])
    for kernel in ("rbf", "matern52", "matern32", "matern12"):
        for kind, (points, values), lengthscale, box in (
            ("Smooth", (x, y), 10 if kernel != "rbf" else 1, bounds),
            ("Replicates", twice, 0.5, bounds),
            ("Wide box", (x, y), 0.2, 1e200 * (bounds - 0.5)),
        ):
            terms = (KernelSum(c[None], [1], lengthscale, kernel)(points) for c in points)
            gram = torch.stack([*terms]) + 1e-9 * torch.eye(len(points))
            mean = KernelSum(points, torch.linalg.solve(gram, values), lengthscale, kernel)
            yield f"{kind}: {kernel}", partial(optimize_posterior_mean_global, mean, box)


def _acquisitions(seed: int) -> Problems:
    for one in selection.generated(
        (loops.model, (dim, rbf, seed)) for dim in (3, 4, 5, 6) for rbf in (True, False)
    ):
        best = one.model.train_targets.min()
        for name, function in (
            ("LogEI", LogExpectedImprovement(one.model, best, maximize=False)),
            ("UCB", UpperConfidenceBound(one.model, 4.0, maximize=False)),
        ):
            yield f"{name}: {one.name}", partial(optimize_acqf_global, function, one.bounds)


def _measure(call: Callable[..., Any], limit: float | None) -> tuple[float, Any]:
    """Return the processor time and the result."""
    started = time.process_time()
    result = call(timeout_sec=limit)
    return time.process_time() - started, result


def _without(name: str, call: Callable[..., Any], limit: float) -> tuple[float, Any]:
    with ExitStack() as stack:
        for place, value in SWITCHES[name].items():
            module, _, path = place.partition(":")
            owner, _, attribute = path.rpartition(".")
            target = resolve_name(f"botorch_palm.{module}:{owner}")
            stack.enter_context(mock.patch.object(target, attribute, value))
        return _measure(call, limit)


class Change(NamedTuple):
    """A search without a part, over the same with it."""

    seconds: float
    boxes: float
    model: str
    is_lost: bool


def _change(name: str, model: str, call: Callable[..., Any], usual: float) -> Change | None:
    """Alternate the two, since a machine's speed drifts. Leave out an unchanged search."""
    ratios: list[float] = []
    while not ratios or (len(ratios) < 3 and usual < 0.1):
        own, result = _without(name, call, max(0.5, LONGEST * usual))
        seconds, whole = _measure(call, None)
        if result.num_nodes == whole.num_nodes and result.gap.equal(whole.gap):
            return None
        ratios.append(own / seconds)
        if is_lost := result.status != "optimal":
            break
    return Change(median(ratios), result.num_nodes / whole.num_nodes, model, is_lost)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="seeds the models")
    parser.add_argument("--only", nargs="+", choices=list(SWITCHES), default=list(SWITCHES))
    parser.add_argument("--limit", type=float, default=1.5, help="skips slower models")
    arguments = parser.parse_args()
    changes: dict[str, list[Change]] = {name: [] for name in arguments.only}
    for group in (_means, _awkward, _acquisitions):
        for model, call in group(arguments.seed):
            usual, result = _measure(call, arguments.limit)
            for name in arguments.only if result.status == "optimal" else ():
                if change := _change(name, model, call, usual):
                    changes[name].append(change)
                    print(name, *change, sep=" | ", flush=True)
    rows = [
        [
            name,
            str(len(some)),
            f"{geometric_mean(change.boxes for change in some):.2f}",
            f"{geometric_mean(change.seconds for change in some):.2f}",
            f"{max(some).seconds:.1f} ({max(some).model})",
            str(sum(change.is_lost for change in some)),
        ]
        for name, some in changes.items()
        if some
    ]
    print(table(["Without", "Searches changed", "Boxes", "Time", "Worst", "Cut off"], rows))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()

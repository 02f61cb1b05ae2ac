"""`python -m benchmarks.acquisition`: `optimize_acqf_global` against its alternatives."""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from statistics import geometric_mean, median

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    LogExpectedImprovement,
    UpperConfidenceBound,
)
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks import loops, peers, selection
from benchmarks.instances import Instance
from benchmarks.report import outcome, table
from benchmarks.runs import Run, timed
from botorch_palm import optimize_acqf_global

STAGES = 0.2, 0.6, 1.0
# Multistart misses if it ends 1 % of the improvement, or of a standard deviation, short.
MISS = 0.01
_ours = partial(timed, optimize_acqf_global)


def _functions(
    dims: list[int], seed: int, stages: tuple[float, ...] = STAGES
) -> Iterator[tuple[int, str, Instance, AcquisitionFunction]]:
    for dim, rbf, share in product(dims, (True, False), stages):
        (instance,) = selection.generated([(loops.model, (dim, rbf, seed, share))])
        model = instance.model
        best = model.outcome_transform.untransform(model.train_targets[:, None])[0].min()
        yield dim, "LogEI", instance, LogExpectedImprovement(model, best, maximize=False)
        yield dim, "UCB", instance, UpperConfidenceBound(model, 4.0, maximize=False)


def _multistart(function: AcquisitionFunction, bounds: Tensor, around: bool) -> Run:
    started = time.perf_counter()
    value = optimize_acqf(function, bounds, 1, 20, 1024, {"sample_around_best": around})[1]
    return Run(time.perf_counter() - started, False, float(value))


def speed(dims: list[int], seed: int, timeout: float) -> None:
    """Time both, and count how often each ends short of the best value that any found."""
    ratios, proved, misses = (defaultdict(list) for _ in range(3))
    for dim, name, instance, function in _functions(dims, seed):
        torch.manual_seed(seed)
        _ours(function, instance.bounds, max_nodes=1, num_restarts=0)  # Warms the caches.
        ours, plain, around = [], [], []
        for _ in range(3):
            plain.append(_multistart(function, instance.bounds, False))
            around.append(_multistart(function, instance.bounds, True))
            if sum(run.seconds for run in ours) < 1:
                ours.append(_ours(function, instance.bounds, timeout_sec=timeout))
        ratio = median(r.seconds for r in ours) / median(r.seconds for r in plain)
        best = max(run.value for run in ours + plain + around)
        print(instance.name, name, outcome(ours[0]), f"{ratio:.2f}", sep=" | ", flush=True)
        for key in (dim, "All"):
            ratios[key].append(ratio)
            proved[key].append(ours[0].solved)
            for column, some in enumerate([ours[:1], plain, around]):
                misses[key, column] += [best - run.value > MISS for run in some]
    header = ["Inputs", "Proved", "Ratio", "Worst", "We missed", "Multistart missed"]
    rows = [
        [
            str(key),
            _share(proved[key]),
            f"{geometric_mean(ratios[key]):.2f}",
            f"{max(ratios[key]):.1f}",
            *(_share(misses[key, column]) for column in range(3)),
        ]
        for key in [*dims, "All"]
    ]
    print(table([*header, "With `sample_around_best`"], rows))


def maingo(dims: list[int], seed: int, timeout: float) -> None:
    """Give both the default tolerance. A time-out counts as its limit."""
    ratios, proved = [], []
    for _, name, instance, function in _functions(dims, seed, STAGES[1:2]):
        ours = min(
            (_ours(function, instance.bounds) for _ in range(2)), key=lambda r: r.seconds
        )
        theirs = peers.maingo_acquisition(function, instance.bounds, timeout)
        ratios.append(min(theirs.seconds, timeout) / ours.seconds)
        proved.append(theirs.solved)
        cells = outcome(ours), outcome(theirs), f"{ours.value:.4f}", f"{theirs.value:.4f}"
        print(instance.name, name, *cells, sep=" | ", flush=True)
    row = [_share(proved), f"{geometric_mean(ratios):.0f}", f"{min(ratios):.1f}"]
    print(table(["MAiNGO proved", "Its time over ours", "Least"], [row]))


def regret(dims: list[int], seed: int, timeout: float) -> None:
    """Run six pairs of loops of 25 steps, each pair from the same first points."""
    steps: list[Callable[..., Tensor]] = [
        lambda f, bounds: optimize_acqf_global(f, bounds, timeout_sec=timeout).candidate,
        lambda f, bounds: optimize_acqf(f, bounds, 1, 20, 1024)[0],
    ]
    rows = []
    for dim in dims:
        problem = loops.objective(dim)
        pairs = [
            [
                float(problem(loops.run(dim, True, n, 2 * dim + 25, step)).min())
                - problem.optimal_value
                for step in steps
            ]
            for n in range(seed, seed + 6)
        ]
        medians = [f"{median(column):.2g}" for column in zip(*pairs, strict=True)]
        wins = [
            sum(a < 0.99 * b for a, b in some) for some in (pairs, [p[::-1] for p in pairs])
        ]
        rows.append([f"{loops.FUNCTIONS[dim]}, d = {dim}", *medians, *map(str, wins)])
    header = [
        "Function",
        "Median regret, proved",
        "Multistart",
        "Proved won",
        "Multistart won",
    ]
    print(table(header, rows))


def _share(flags: list[bool]) -> str:
    return f"{sum(flags)}/{len(flags)}"


def main() -> None:
    studies = {study.__name__: study for study in (speed, maingo, regret)}
    parser = argparse.ArgumentParser(
        "python -m benchmarks.acquisition", description=__doc__
    )
    add = parser.add_argument
    add("study", choices=list(studies))
    add("--inputs", nargs="+", type=int, choices=list(loops.FUNCTIONS), default=range(2, 7))
    add("--seed", type=int, default=0, help="seeds the loops")
    add("--timeout", type=float, default=5, help="seconds for each proof")
    arguments = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):
        studies[arguments.study](list(arguments.inputs), arguments.seed, arguments.timeout)


if __name__ == "__main__":
    main()

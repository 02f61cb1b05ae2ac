"""`python -m benchmarks.limits`: many points, many columns, time limits and memory."""

import argparse
import threading
from pathlib import Path

import psutil
import torch

from benchmarks import runs
from benchmarks.instances import Instance, fixed_design, frozen, large_eggholder, rough
from benchmarks.report import table


def measure(instance: Instance, timeout_sec: float) -> list[str]:
    """Run once on a model that has already predicted, and sample the resident memory."""
    with torch.no_grad():
        instance.model.posterior(instance.bounds)
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        run = runs.ours(instance, timeout_sec=timeout_sec)
    finally:
        done.set()
        watcher.join()
    return [
        instance.name,
        f"{timeout_sec:g}",
        f"{run.seconds:.2f}",
        f"{run.nodes:,}",
        f"{run.gap:.2g}",
        f"{(max(sizes) - sizes[0]) / 1e6:.0f}",
        f"{run.value:.4f}",
    ]


def show(rows: list[list[str]], *more: str) -> None:
    header = ["Model", "Limit (s)", "Time (s)", "Boxes", "Gap", "Extra MB", "Value"]
    print(table([*header, *more], rows))


def points() -> None:
    show([measure(large_eggholder(15_000), 600)])


def columns() -> None:
    rows = []
    for instance in (fixed_design("Ackley", 100, 300), rough(20), rough(100)):
        guess = min(runs.multistart(instance, seed).value for seed in range(3))
        rows += [[*measure(instance, limit), f"{guess:.4f}"] for limit in (1, 20)]
    show(rows, "Multistart's best of 3")


def memory(path: Path | None) -> None:
    show([measure(frozen(path) if path else rough(20), 600)])


def candidates(folder: Path) -> None:
    """Compare the candidate at the tightest limits with multistart's."""
    limits = {"max_nodes=1": {"max_nodes": 1}, "timeout_sec=0": {"timeout_sec": 0}}
    shortfalls: dict[str, list[float]] = {name: [] for name in [*limits, "multistart"]}
    seconds = dict.fromkeys(shortfalls, 0.0)
    for instance in map(frozen, sorted(folder.glob("*.npz"))):
        best, sign = runs.ours(instance).value, 1 if instance.maximize else -1
        tries = [(name, runs.ours(instance, **limit)) for name, limit in limits.items()]
        tries += [("multistart", runs.multistart(instance, seed)) for seed in range(3)]
        for name, run in tries:
            shortfalls[name].append(sign * (best - run.value))
            seconds[name] = max(seconds[name], run.seconds)
    rows = [
        [n, f"{sum(x > 1e-3 for x in s)}/{len(s)}", f"{max(s):.2g}", f"{seconds[n]:.2f}"]
        for n, s in shortfalls.items()
    ]
    print(table(["Call", "Missed", "Worst shortfall", "Longest (s)"], rows))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.limits", description=__doc__)
    studies = parser.add_subparsers(required=True)
    for study in (points, columns, memory, candidates):
        studies.add_parser(study.__name__).set_defaults(study=study)
    studies.choices["memory"].add_argument("path", nargs="?", type=Path, help="an .npz")
    studies.choices["candidates"].add_argument("folder", type=Path, help="of .npz files")
    arguments = vars(parser.parse_args())
    arguments.pop("study")(**arguments)


if __name__ == "__main__":
    main()

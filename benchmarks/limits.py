"""`python -m benchmarks.limits`: large models, long searches and a busy machine."""

import argparse
import math
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import psutil
import torch
from threadpoolctl import threadpool_limits

from benchmarks import loops, runs, selection
from benchmarks.instances import Instance, fixed_design, frozen, large_eggholder, rough
from benchmarks.report import table
from botorch_palm._search import threads as search_threads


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


def forecast(seed: int) -> None:
    """Stop long searches after a tenth of their boxes, and see what they forecast."""
    rows, groups = [], selection.GROUPS.values()
    for instance in selection.generated(r for group in groups for r in group(True, seed)):
        whole = runs.ours(instance, timeout_sec=30)
        if whole.solved and whole.seconds > 2:
            left = runs.call(instance, max_nodes=whole.nodes // 10)._forecast
            ratio = left.seconds / (0.9 * whole.seconds) if left else math.nan
            rows.append([instance.name, f"{whole.seconds:.1f}", f"{ratio:.2f}"])
    print(table(["Model", "Seconds", "Forecast over truth"], rows))


def busy(seed: int) -> None:
    """Run beside a process on every core, and compare three ways to set the threads."""
    threads, rows = torch.get_num_threads(), []
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(threads)]

    def seconds(instance: Instance, count: int) -> float:
        with threadpool_limits(count, user_api="openmp"):
            return runs.median([runs.ours(instance) for _ in range(3)]).seconds

    try:
        for instance in selection.generated(
            (loops.model, (d, True, seed)) for d in (4, 6, 8)
        ):
            one, default = seconds(instance, 1), seconds(instance, threads)
            with mock.patch.multiple(
                search_threads, _CROWDED=0, _crowding=search_threads._Crowding()
            ):
                always = seconds(instance, threads)
            rows.append([instance.name, f"{default / one:.1f}", f"{always / one:.1f}"])
    finally:
        for process in others:
            process.kill()
    print(table(["Model", "Default over one thread", "All threads over one"], rows))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.limits", description=__doc__)
    studies = parser.add_subparsers(required=True)
    for study in (points, columns, memory, candidates, forecast, busy):
        studies.add_parser(study.__name__).set_defaults(study=study)
    studies.choices["memory"].add_argument("path", nargs="?", type=Path, help="an .npz")
    studies.choices["candidates"].add_argument("folder", type=Path, help="of .npz files")
    for name in ("forecast", "busy"):
        studies.choices[name].add_argument("--seed", type=int, default=0)
    arguments = vars(parser.parse_args())
    arguments.pop("study")(**arguments)


if __name__ == "__main__":
    main()

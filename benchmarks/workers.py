"""`python -m benchmarks.workers`: two single-threaded workers against one thread."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from benchmarks import runs
from benchmarks.instances import frozen
from benchmarks.report import table


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.workers", description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, help=".npz files")
    instances, rows = map(frozen, parser.parse_args().paths), []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        settings = [(1, None), (2, None), (1, pool)]
        for instance in instances:
            rounds = []
            for _ in range(4):
                rounds.append([])
                for threads, executor in settings:
                    torch.set_num_threads(threads)
                    rounds[-1].append(runs.ours(instance, executor=executor))
            # The first round starts the workers.
            alone, *others = map(runs.median, zip(*rounds[1:], strict=True))
            gains = [f"{alone.seconds / run.seconds:.2f}" for run in others]
            rows.append([instance.name, f"{alone.seconds:.3g}", *gains])
    print(table(["Model", "One thread (s)", "Gain, 2 threads", "Gain, 2 workers"], rows))


if __name__ == "__main__":
    main()

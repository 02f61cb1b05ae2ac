"""`python -m benchmarks.workers`: two single-threaded workers against one thread."""

import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor

import torch

from benchmarks import runs, selection
from benchmarks.instances import Instance
from benchmarks.report import table

REPLICATES, SECONDS = 5, 30


def compare(instance: Instance, pool: Executor) -> list[str]:
    runs.ours(instance, executor=pool, max_nodes=10_000)  # This starts the workers.
    rounds: list[list[runs.Run]] = []
    while len(rounds) < REPLICATES and sum(r.seconds for x in rounds for r in x) < SECONDS:
        rounds.append([])
        for threads, executor in ((1, None), (2, None), (1, pool)):
            torch.set_num_threads(threads)
            rounds[-1].append(runs.ours(instance, executor=executor))
    alone, *others = map(runs.median, zip(*rounds, strict=True))
    gains = [f"{alone.seconds / run.seconds:.2f}" for run in others]
    return [instance.name, f"{alone.seconds:.3g}", *gains]


def main() -> None:
    arguments = selection.parser("python -m benchmarks.workers", __doc__).parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = [compare(instance, pool) for instance in selection.instances(arguments)]
    print(table(["Model", "One thread (s)", "Gain, 2 threads", "Gain, 2 workers"], rows))


if __name__ == "__main__":
    main()

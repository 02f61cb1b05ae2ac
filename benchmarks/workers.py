"""`python -m benchmarks.workers`: a warm pool of two against one thread."""

import time
from typing import Any

import torch

from benchmarks import runs, selection
from benchmarks.instances import Instance, rough
from benchmarks.report import table
from botorch_palm import State

SECONDS, REPEATS = 10, 3


def progress(instance: Instance, **arguments: Any) -> tuple[int, float, float]:
    """Return the boxes, seconds and own processor time, before any final multistart."""
    started, seen = time.process_time(), []

    def callback(state: State) -> None:
        seen.append((state.num_nodes, state.runtime, time.process_time() - started))

    runs.call(instance, timeout_sec=SECONDS, callback=callback, **arguments)
    return seen[-1]


def compare(instance: Instance) -> list[str]:
    """Run the two in turns, since a machine's speed drifts."""
    runs.call(instance, max_nodes=256)
    pairs = [(progress(instance), progress(instance, workers=2)) for _ in range(REPEATS)]
    boxes, seconds, own = torch.tensor(pairs, dtype=torch.float64).mean(0).T
    alone, shared = boxes / seconds
    return [
        instance.name,
        f"{seconds[0]:.2f}",
        f"{shared / alone:.2f}",
        f"{own[1] / (boxes[1] / alone):.1%}",
    ]


def main() -> None:
    arguments = selection.parser("python -m benchmarks.workers", __doc__).parse_args()
    torch.set_num_threads(1)
    runs.call(rough(20), timeout_sec=10, workers=2)  # This starts the workers.
    rows = [compare(instance) for instance in (*selection.instances(arguments), rough(20))]
    header = ["Model", "Alone (s)", "Gain in boxes a second", "Serial share"]
    print(table(header, rows))


if __name__ == "__main__":
    main()

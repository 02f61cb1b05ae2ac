"""`python -m benchmarks.workers`: a warm pool of two against one thread."""

import time
from unittest import mock

import torch

from benchmarks import runs, selection
from benchmarks.instances import Instance, rough
from benchmarks.report import table
from botorch_palm._search.sharing import SharedStep

SECONDS = 6


def compare(instance: Instance) -> list[str]:
    """Compare the boxes a second. All but the wait for the workers counts as serial."""
    waits, wait = [], SharedStep._wait

    def timed_wait(step: SharedStep, until: float) -> None:
        started = time.perf_counter()
        wait(step, until)
        waits.append(time.perf_counter() - started)

    runs.ours(instance, max_nodes=256)
    alone = runs.ours(instance, timeout_sec=SECONDS)
    with mock.patch.object(SharedStep, "_wait", timed_wait):
        shared = runs.ours(instance, timeout_sec=SECONDS, workers=2)
    # At a limit, both end with a multistart that counts no boxes.
    first, second = (min(run.seconds, SECONDS) for run in (alone, shared))
    serial = max(0.0, second - sum(waits))
    return [
        instance.name,
        f"{first:.2f}",
        f"{shared.nodes / second / (alone.nodes / first):.2f}",
        f"{first / second:.2f}" if alone.solved else "",
        f"{serial / (serial + 2 * sum(waits)):.1%}",
    ]


def main() -> None:
    arguments = selection.parser("python -m benchmarks.workers", __doc__).parse_args()
    torch.set_num_threads(1)
    runs.ours(rough(20), timeout_sec=10, workers=2)  # This starts the workers.
    rows = [compare(instance) for instance in (*selection.instances(arguments), rough(20))]
    header = [
        "Model",
        "Alone (s)",
        "Gain in boxes a second",
        "Gain in time",
        "Serial share",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()

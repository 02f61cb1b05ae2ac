"""`python -m benchmarks`: run the solvers side by side, and write a table and plots."""

import argparse
from pathlib import Path

import torch

from benchmarks import features, peers, report, runs, selection
from benchmarks.instances import RESULTS, Instance
from benchmarks.report import Row

ATOL, RTOL = 0.1, 0.01  # The paper's tolerances.
MISS = 1e-3
TIMEOUT = 30
SLOW = {
    "palm": lambda instance, atol, rtol, limit: runs.ours(
        instance, method="palm", atol=atol, rtol=rtol, timeout_sec=limit
    ),
    "SCIP": peers.scip,
    "MAiNGO": peers.maingo,
}


def compare(instance: Instance, replicates: int, slow: list[str], limit: float) -> Row:
    """Alternate the fast solvers, so that a busy moment slows all of them alike."""
    # One unmeasured call each: after a loop, the model's caches are warm too.
    runs.multistart(instance, replicates)
    runs.ours(instance, max_nodes=256)
    guesses, proofs, loose = [], [], []
    for seed in range(replicates):
        if sum(run.seconds for run in guesses) < 10:
            guesses.append(runs.multistart(instance, seed))
        if sum(run.seconds for run in proofs) < 10:
            proofs.append(runs.ours(instance, timeout_sec=TIMEOUT))
        if slow and sum(run.seconds for run in loose) < 10:
            loose.append(runs.ours(instance, atol=ATOL, rtol=RTOL, timeout_sec=limit))
    sign = 1 if instance.maximize else -1
    misses = [sign * (proofs[0].value - guess.value) > MISS for guess in guesses]
    rivals = {"default": runs.median(loose)} if slow else {}
    rivals |= {name: SLOW[name](instance, ATOL, RTOL, limit) for name in slow}
    return Row(
        instance.family,
        instance.name,
        runs.median(proofs),
        runs.median(guesses),
        misses,
        rivals,
    )


def parse_arguments() -> argparse.Namespace:
    parser = selection.parser("python -m benchmarks", __doc__)
    add = parser.add_argument
    add("--slow", nargs="*", choices=list(SLOW), default=list(SLOW), help="default: all")
    add("--limit", type=float, help="seconds for a slow solver; default: 10, full: 120")
    add("--threads", type=int, help="torch's threads; the slow solvers always have one")
    add("--out", type=Path, default=RESULTS, help="where the table and plots go")
    add("--features", nargs=argparse.REMAINDER, help="run benchmarks.features instead")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    if arguments.threads:
        torch.set_num_threads(arguments.threads)
    if arguments.features is not None:
        features.main(arguments.features)
        return
    replicates, limit = (5, 120) if arguments.full else (3, 10)
    limit = arguments.limit or limit
    rows = []
    for instance in selection.instances(arguments):
        # The slow solvers are given plain boxes only.
        if arguments.slow and instance.arguments is not None:
            continue
        rows.append(compare(instance, replicates, arguments.slow, limit))
        print(" | ".join(report.cells(rows[-1])), flush=True)
    print(report.write(rows, replicates, limit, arguments.out))


if __name__ == "__main__":
    main()

"""`python -m benchmarks.stubborn`: does the MIQCP close the default's worst boxes sooner?

A default search is paused twice. Each time, its open boxes of least bound go both to one
MIQCP solve and to a default search of their own.
"""

import argparse
import math
import time
import warnings

import torch

from benchmarks.instances import Instance, generated
from benchmarks.report import table
from botorch_palm import PalmMean, optimize_posterior_mean_global
from botorch_palm._interface.formulation import Formulation
from botorch_palm._interface.space import read_space
from botorch_palm._interface.target import read_target
from botorch_palm._palm.miqcp import Env, NodeBuilder, start_environment
from botorch_palm._search.incumbent import Incumbent
from botorch_palm._search.method import ClosedForm
from botorch_palm._search.tree import Tree

BOXES, SECONDS = 3, 3.0


def study(instance: Instance, atol: float, env: Env) -> list[str]:
    model, bounds = instance.model, instance.bounds
    result = optimize_posterior_mean_global(model, bounds, maximize=False, atol=atol)
    mean = read_target(model, bounds, False).mean
    formulation = Formulation(mean, (), read_space(bounds), False)
    problem, tolerance = formulation.problem, formulation.tolerance(atol, 0)
    method, incumbent = ClosedForm(problem), Incumbent(problem)
    incumbent.offer(result.candidate, problem.domain.roots.case, math.inf)
    # Without `early_stop`, Gurobi has its own settings and no limit on its nodes.
    builders = [NodeBuilder(problem, PalmMean(early_stop=e), env, 1) for e in (True, False)]
    tree = Tree(method, incumbent, tolerance)
    tree.plant(math.inf, math.inf)
    outcomes = []
    for share in (0.2, 0.7):
        while tree.num_nodes < share * result.num_nodes and not tree.is_finished:
            tree.step(share * result.num_nodes + 1, math.inf)
        boxes, floors = tree.frontier.pop(BOXES)
        for row in (floors < tree.level).nonzero()[:, 0].tolist():
            box, started = boxes[row : row + 1], time.perf_counter()
            subtree = Tree(method, incumbent, tolerance)
            subtree.frontier.push(box, floors[row : row + 1])
            while not subtree.is_finished:
                subtree.step(math.inf, math.inf)
            default, closings = time.perf_counter() - started, [math.inf]
            for builder in builders:
                started = time.perf_counter()
                bound = builder.lower_bound(
                    builder.relax(box), tree.level, atol / 2, SECONDS
                )
                if bound >= tree.level:
                    closings.append(time.perf_counter() - started)
            outcomes.append(min(closings) / default)
        tree.frontier.push(boxes, floors)
    closed = [ratio for ratio in outcomes if ratio < math.inf]
    best = f"{min(closed):.2g}" if closed else ""
    return [instance.name, f"{atol:g}", f"{len(closed)}/{len(outcomes)}", best]


def main() -> None:
    argparse.ArgumentParser(
        "python -m benchmarks.stubborn", description=__doc__
    ).parse_args()
    torch.set_num_threads(1)
    with start_environment() as env, warnings.catch_warnings(action="ignore"):
        rows = [study(i, atol, env) for i in generated(False, 0) for atol in (0.1, 1e-4)]
    print(table(["Model", "atol", "Closed by the MIQCP", "Least time ratio"], rows))


if __name__ == "__main__":
    main()

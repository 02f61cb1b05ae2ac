"""`python -m test.soak`: the soundness checks on far more cases than the tests run."""

import argparse
import logging
import warnings
from collections import Counter
from importlib import import_module

import numpy as np
from botorch.exceptions import CandidateGenerationError

from test import features, sets, stated_calls, stated_ratios, whole_call
from test.bounding import checks, variances
from test.bounding import features as on_features
from test.bounding.shells import check_shells, check_spheres
from test.formula import checks as rules
from test.formula import quotients
from test.formula.test_statements import check_comparisons
from test.problems import KERNELS, STYLES, random_boxes, random_sum
from test.search.test_invariants import check_search

BOXES_PER_SUM = 200


def draw(seed, kernel, max_dim):
    rng = np.random.default_rng(seed)
    dim, count = rng.integers(1, max_dim + 1), rng.integers(6, 25)
    unit, shift = rng.choice([1.0, 1e-6, 1e5]), rng.choice([0.0, -3.0, 1e6])
    return random_sum(seed, kernel, dim, rng.choice(STYLES), count, unit, shift)


def soak_boxes(wanted, seed):
    checked = Counter()
    while checked.total() < wanted:
        for name, kernel in checks.BOUNDS:
            seed += 1
            made = draw(seed, kernel, 7)
            boxes = random_boxes(seed, made, BOXES_PER_SUM)
            checked[name] += checks.check_estimator(name, made, boxes)
        for name, kernel in variances.BOUNDS:
            seed += 1
            posterior = variances.random_posterior(
                seed, kernel, 1 + seed % 5, variances.STYLES[seed // 5 % 4]
            )
            checked[name] += variances.check_variance(name, posterior, seed, 20)
        for name in on_features.FEATURES:
            seed += 1
            kernel, style = KERNELS[seed % 4], STYLES[seed // 4 % 4]
            checked["Features"] += on_features.check_features(seed, name, kernel, style)
        on_features.check_substitution(seed, 1 + seed % 5, 1 + seed // 5 % 4)
        made = on_features.Cosines(seed, 1 + seed % 14, 1 + seed % 23)
        checked["Waves"] += on_features.check_waves(made, random_boxes(seed, made, 50))
        for name in rules.CASES:
            checked["Rules"] += rules.check_rule(name, seed, 4) > 0
        seed += 1
        made, copies = draw(seed, KERNELS[(0, 2, 3)[seed % 3]], 7), 1 + seed // 7 % 2
        check_spheres(made, seed, copies)
        checked["Shells"] += check_shells(made, seed, copies, BOXES_PER_SUM)
    return checked


def check_random_search(seed):
    """Of three searches, one has no local search and one is cut short."""
    limits = {}, {"num_restarts": 0}, {"max_nodes": 1 + seed % 500}
    return check_search(draw(seed, KERNELS[seed % 4], 5), **limits[seed % 3]).status


def check_call(seed):
    """Every third call involves a variance."""
    try:
        return (whole_call.check_mean if seed % 3 else whole_call.check_variance)(seed)
    except CandidateGenerationError:
        return "no feasible point yet"


def adapters_checks():
    """These need the frameworks, so they are imported only if they are wanted."""
    for name in ("random_sklearn", "random_baybe", "bofire_campaigns", "ax_campaigns"):
        module = import_module(f"test.integration.{name}")
        yield module.check
        yield from [module.check_front] if hasattr(module, "check_front") else []


def soak(check, count, first):
    """Run a check that takes a seed and returns a status."""
    name, statuses = f"{check.__module__}.{check.__name__}", Counter()
    for seed in range(first, first + count):
        try:
            statuses[str(check(seed))] += 1
        except Exception as error:
            error.add_note(f"To repeat it, call {name}({seed}).")
            raise
    print(f"No violation in {count:,} of {name}: {dict(statuses)}", flush=True)


def main():
    parser = argparse.ArgumentParser("python -m test.soak", description=__doc__)
    parser.add_argument("--boxes", type=int, default=1_000_000)
    parser.add_argument("--problems", type=int, default=3000)
    parser.add_argument("--calls", type=int, default=1000)
    parser.add_argument("--ratios", type=int, default=200)
    parser.add_argument("--features", type=int, default=300)
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--campaigns", type=int, default=100, help="0 skips the adapters")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    first = arguments.seed * 10**7
    logging.disable(logging.INFO)  # Ax reports every trial.
    with warnings.catch_warnings(action="ignore"):
        boxes = soak_boxes(arguments.boxes, first)
        print(f"No violation in {boxes.total():,} boxes: {dict(boxes)}", flush=True)
        soak(check_random_search, arguments.problems, first)
        for check in (*quotients.CHECKS, check_comparisons):
            soak(check, arguments.calls, first)
        for check in (check_call, *stated_calls.CHECKS):
            soak(check, arguments.calls, first)
        soak(stated_ratios.check, arguments.ratios, first)
        soak(features.check, arguments.features, first)
        for check in (sets.check_front, sets.check_regions, sets.check_planted):
            soak(check, arguments.sets, first)
        for check in adapters_checks() if arguments.campaigns else ():
            soak(check, arguments.campaigns, first)


if __name__ == "__main__":
    main()

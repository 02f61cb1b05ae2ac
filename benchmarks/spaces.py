"""`python -m benchmarks.spaces`: what constraints, formulas and lists cost."""

import math
import warnings
from statistics import geometric_mean
from typing import Any

import torch
from botorch import test_functions
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP
from botorch.utils import standardize
from torch import Tensor

from benchmarks import runs
from benchmarks.instances import Instance, design, fit_default, fixed_design
from benchmarks.report import outcome, table
from botorch_palm import _benzylation, optimize_posterior_mean_global

PROBLEMS = (
    ("Ackley", 2),
    ("Levy", 3),
    ("StyblinskiTang", 4),
    ("Rosenbrock", 5),
    ("Hartmann", 6),
)


def ratio(plain: Instance, restricted: Instance, **arguments: Any) -> float:
    """Return the ratio of the median times. It is infinite if there was no proof."""
    pairs = [(runs.ours(plain), runs.ours(restricted, **arguments)) for _ in range(5)]
    free, held = (runs.median(some) for some in zip(*pairs, strict=True))
    return held.seconds / free.seconds if held.solved else math.inf


def compare(
    label: str, plain: Instance, restricted: Instance, **arguments: Any
) -> list[str]:
    return [label, f"{ratio(plain, restricted, **arguments):.1f}"]


def benzylation() -> list[str]:
    x, impurity, sty = _benzylation.measurements()
    bounds = x.new_tensor(_benzylation.BOUNDS)
    models = [fit_default(x, y, bounds) for y in (sty, impurity)]
    return compare(
        "N-benzylation, impurity at most 5 %",
        Instance("", "", models[0], bounds, maximize=True),
        Instance("", "", ModelListGP(*models), bounds, maximize=True),
        posterior_transform=ScalarizedPosteriorTransform(x.new_tensor([1, 0])),
        outcome_constraints=(x.new_tensor([[0, 1]]), x.new_tensor([[5]])),
    )


def levels(function: str) -> list[str]:
    instance = fixed_design(function, 4, 80)
    grid = {c: torch.linspace(*instance.bounds[:, c], 50).double() for c in range(4)}
    return compare(
        f"{instance.name}, 50 levels each", instance, instance, discrete_dims=grid
    )


def linear(function: str, dim: int, kind: str) -> list[str]:
    """Hold the sum of the inputs at, or above, 70 % of its range."""
    instance = fixed_design(function, dim, 20 * dim)
    total = float(instance.bounds[0].lerp(instance.bounds[1], 0.7).sum())
    row = torch.arange(dim), torch.ones(dim, dtype=torch.float64), total
    arguments = {f"{kind}_constraints": [row]}
    return compare(f"{instance.name}, one {kind}", instance, instance, **arguments)


def two_outputs(function: str, dim: int) -> tuple[Instance, Instance]:
    """Return a model to maximise, and the same with a second output that is a cost."""
    bounds = getattr(test_functions, function)(dim).bounds.double()
    x = design(20 * dim, bounds, 0)
    shares = (x - bounds[0]) / (bounds[1] - bounds[0])
    gain = -standardize(getattr(test_functions, function)(dim)(x))
    cost = 1 + shares.square().mean(-1) + 0.2 * (5 * shares).sin().mean(-1)
    torch.manual_seed(0)
    models = [fit_default(x, y, bounds) for y in (gain + 4, cost)]
    name = f"{function} d={dim}"
    both = Instance("", name, ModelListGP(*models), bounds, maximize=True)
    return Instance("", name, models[0], bounds, maximize=True), both


def formulas(function: str, dim: int) -> dict[str, float]:
    """Return each formula's time over the plain call's."""
    plain, both = two_outputs(function, dim)
    best = optimize_posterior_mean_global(plain.model, plain.bounds).candidate[0]

    def shares(x: Tensor) -> Tensor:
        return (x - plain.bounds[0]) / (plain.bounds[1] - plain.bounds[0])

    constraints = {
        "A distance from the best point": lambda x: (shares(x) - shares(best)).norm() - 0.3,
        "A limit on a product": lambda x: (
            0.7 * (1 + shares(best)).prod() - (1 + shares(x)).prod()
        ),
    }
    objectives = {
        "Hitting a target": lambda Y: -(Y[..., 0] - 4.5).abs(),
        "A desirability": lambda Y: (
            ((Y[..., 0] - 4) / 4).clamp(0, 1) * (2.2 - Y[..., 1]).clamp(0, 1)
        ).sqrt(),
        "A Chebyshev scalarisation": lambda Y: torch.minimum(
            Y[..., 0] - 4, 5 * (1.4 - Y[..., 1])
        ),
        "Yield per cost": lambda Y: Y[..., 0] / Y[..., 1],
    }
    ratios = {
        name: ratio(plain, plain, nonlinear_inequality_constraints=[(constraint, True)])
        for name, constraint in constraints.items()
    }
    return ratios | {
        name: ratio(plain, both, objective=f) for name, f in objectives.items()
    }


def ingredients(count: int, at_most: int, seed: int) -> list[str]:
    """Fit to sparse mixtures, whose outcome has curved effects and some interactions."""
    torch.manual_seed(seed)
    x = torch.rand(6 * count, count, dtype=torch.float64)
    x *= torch.rand_like(x).argsort(-1) < at_most
    x /= x.sum(-1, keepdim=True)
    y = (4 * x).sin() @ torch.rand_like(x[0]) + 3 * (x[:, :3] * x[:, 3:6]).sum(-1)
    bounds = x.new_tensor([[0] * count, [1] * count])
    run = runs.ours(
        Instance("", "", fit_default(x, y, bounds), bounds, maximize=True),
        equality_constraints=[(torch.arange(count), torch.ones_like(x[0]), 1.0)],
        cardinality_constraints=[(range(count), at_most)],
    )
    return [f"{at_most} of {count} ingredients #{seed}", outcome(run), f"{run.nodes:,}"]


def lists(count: int) -> list[list[str]]:
    instance = fixed_design("Hartmann", 6, 120)
    rows = design(count, instance.bounds, 1)
    settings = [dict(enumerate(row)) for row in rows.tolist()]
    return [
        [
            f"{name}, {count:,} rows",
            outcome(run := runs.ours(instance, **{name: value})),
            f"{run.nodes:,}",
        ]
        for name, value in (("choices", rows), ("fixed_features_list", settings))
    ]


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        rows = [benzylation(), *map(levels, ("Levy", "StyblinskiTang", "Ackley"))]
        for function, dim in (("Hartmann", 6), ("Levy", 8)):
            rows += [linear(function, dim, kind) for kind in ("equality", "inequality")]
        print(table(["Problem", "Ratio"], rows), end="\n\n", flush=True)

        models = [formulas(*problem) for problem in PROBLEMS]
        ratios = {name: [model[name] for model in models] for name in models[0]}
        ratios["All"] = [value for model in models for value in model.values()]
        rows = [[n, f"{geometric_mean(r):.1f}", f"{max(r):.1f}"] for n, r in ratios.items()]
        print(table(["Formula", "Ratio", "Worst"], rows), end="\n\n", flush=True)

        rows = [*lists(50_000), *(ingredients(20, 5, seed) for seed in range(3))]
        print(table(["Problem", "Seconds", "Boxes"], rows))


if __name__ == "__main__":
    main()

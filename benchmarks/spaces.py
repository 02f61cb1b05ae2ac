"""`python -m benchmarks.spaces`: what constraints and integers cost."""

import warnings
from typing import Any

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP

from benchmarks import runs
from benchmarks.instances import Instance, fit_default, fixed_design
from benchmarks.report import table
from botorch_palm import _benzylation


def compare(
    label: str, plain: Instance, restricted: Instance, **arguments: Any
) -> list[str]:
    pairs = [(runs.ours(plain), runs.ours(restricted, **arguments)) for _ in range(7)]
    free, held = (runs.median(some) for some in zip(*pairs, strict=True))
    outcome = f"{held.seconds:.3f}" if held.solved else f"gap {held.gap:.2g}"
    return [label, f"{free.seconds:.3f}", outcome, f"{held.seconds / free.seconds:.2f}"]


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


def main() -> None:
    with warnings.catch_warnings(action="ignore"):
        rows = [benzylation(), *map(levels, ("Levy", "StyblinskiTang", "Ackley"))]
        for function, dim in (("Hartmann", 6), ("Levy", 8)):
            rows += [linear(function, dim, kind) for kind in ("equality", "inequality")]
    print(table(["Problem", "Plain box (s)", "Restricted (s)", "Ratio"], rows))


if __name__ == "__main__":
    main()

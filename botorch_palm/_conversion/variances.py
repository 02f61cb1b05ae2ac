"""From an exact GP to the variance of one of its outputs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._conversion.kernels import expand
from botorch_palm._conversion.latent import Latent
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._conversion.view import View
from botorch_palm._problem.mean import Component
from botorch_palm._problem.variance import Observations, Variance, covariances_of

# Each box costs `(d + 1) N²` operations.
MAX_POINTS = 2000
_BLOCK = 256


def refusal(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"The standard deviation of {what} cannot be bounded. It can be for an exact GP "
        f"of up to {MAX_POINTS:,} points, with RBF, Matérn or rational quadratic kernels "
        "and independent outputs. Optimise the posterior mean alone, or use optimize_acqf."
    )


def variance_of(latent: Latent, view: View) -> Variance:
    """Read the latent variance of a GP that has predicted."""
    # In float32, a task kernel's values would not be those of any one kernel.
    kernel = snapshot(latent.kernel).double()
    expansion = expand(kernel, view)
    if expansion.linear:
        raise refusal("a model with a LinearKernel")
    if (factor := latent.cholesky()) is None:
        raise refusal(f"this {type(latent.model).__name__}")
    among_data = _components_around(kernel, view, view.centers)
    centers = view.own_centers
    gram = torch.cat(
        [covariances_of(among_data, block, len(centers)) for block in centers.split(_BLOCK)]
    )
    own = pick(factor, view.member, 2)
    observations = Observations.of(gram, own, expansion.components, view.centers.shape[-1])
    if observations is None:
        raise refusal("a model with no noise and a singular kernel matrix")
    is_stationary = view.tasks is None and not any(t.switches for t in expansion.components)
    priors = None if is_stationary else partial(_priors, kernel, view)
    return Variance(tuple(expansion.components), observations, priors)


def _components_around(kernel: Any, view: View, centers: Tensor) -> list[Component]:
    """Expand the kernel on its own inputs, around other centres."""
    tasks = None if view.tasks is None else replace(view.tasks, implied=None)
    return expand(
        kernel, View(centers.shape[-1], None, tasks, centers, view.member)
    ).components


@using_gpytorch()
def _priors(kernel: Any, view: View, x: Tensor) -> Tensor:
    blocks = []
    for block in x.split(_BLOCK):
        inputs = pick(view.run(block), view.member, 2)
        components = _components_around(kernel, view, inputs)
        square = len(block), len(block)
        blocks.append(
            torch.stack(
                [t.weights_at(inputs).expand(square).diagonal() for t in components]
            )
        )
    return torch.cat(blocks, -1)

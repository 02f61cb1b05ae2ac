"""From an exact GP to the variance of one of its outputs."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm._conversion.kernels import expand
from botorch_palm._conversion.latent import Latent
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.products import Expansion
from botorch_palm._conversion.snapshot import snapshot
from botorch_palm._conversion.view import View
from botorch_palm._problem.variance import Observations, Variance, covariances_of

# Each box costs `(d + 1) N²` operations.
MAX_POINTS = 2000
_BLOCK = 256
_LINEAR = "a model with a LinearKernel or a polynomial kernel"


def refusal(what: str) -> UnsupportedError:
    return UnsupportedError(
        f"The standard deviation of {what} cannot be bounded. It can be for an exact GP "
        f"of up to {MAX_POINTS:,} points, with RBF, Matérn, rational quadratic or periodic "
        "kernels and independent outputs. Optimise the posterior mean alone, or use "
        "optimize_acqf."
    )


def variance_of(latent: Latent, view: View) -> Variance:
    """Read the latent variance of a GP that has predicted."""
    # In float32, a task kernel's values would not be those of any one kernel.
    kernel = snapshot(latent.kernel).double()
    if (factor := latent.cholesky()) is None:
        is_linear = len(expand(kernel, view)) > 1
        raise refusal(_LINEAR if is_linear else f"this {type(latent.model).__name__}")
    return conditioned(partial(expand, kernel), view, pick(factor, view.member, 2))


def conditioned(
    kernel: Callable[[View], Expansion], view: View, factor: Tensor
) -> Variance:
    """Return the variance, given the kernel's expander and its noisy matrix's factor."""
    expansion, centers = kernel(view), view.own_centers
    if len(expansion) > 1:
        raise refusal(_LINEAR)
    components, among_data = expansion[()], kernel(view.around(view.centers))[()]
    gram = torch.cat(
        [covariances_of(among_data, block, len(centers)) for block in centers.split(_BLOCK)]
    )
    # A periodic kernel has two features for each input.
    widths = [len(own.features.nodes) for own in components if own.features is not None]
    observations = Observations.of(
        gram, factor, components, max([centers.shape[-1], *widths])
    )
    if observations is None:
        raise refusal("a model with no noise and a singular kernel matrix")
    is_stationary = view.tasks is None and not any(t.switches for t in components)
    priors = None if is_stationary else partial(_priors, kernel, view)
    return Variance(tuple(components), observations, priors)


@using_gpytorch()
def _priors(kernel: Callable[[View], Expansion], view: View, x: Tensor) -> Tensor:
    blocks = []
    for block in x.split(_BLOCK):
        inputs = pick(view.run(block), view.member, 2)
        components = kernel(view.around(inputs))[()]
        square = len(block), len(block)
        blocks.append(
            torch.stack(
                [t.weights_at(inputs).expand(square).diagonal() for t in components]
            )
        )
    return torch.cat(blocks, -1)

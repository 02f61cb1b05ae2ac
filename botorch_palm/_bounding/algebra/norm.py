"""Upper bounds on a kernel sum's norm in its reproducing kernel Hilbert space."""

import torch
from torch import Tensor

from botorch_palm._compiled.mean import CompiledComponent
from botorch_palm._rounding import gamma

# More entries of kernel matrix, times columns, would overrun a time limit.
_MAX_WORK = 6e8


def rkhs_norm(component: CompiledComponent) -> Tensor:
    """Bound `sqrt(w'Kw)` for each case, without ever holding all of `K`."""
    factor, weights = component.factors[0], component.weights
    size = weights.abs().sum(-1)
    if len(component) ** 2 * (len(factor.columns) + len(weights) / 16) > _MAX_WORK:
        return size * (1 + gamma(len(component)))
    total = torch.zeros_like(size)
    for rows, sq_dist in factor.pairwise_sq_dist():
        total += ((weights @ factor.profile(sq_dist).T) * weights[:, rows]).sum(-1)
    return norm_from_square(total, size, component)


def norm_from_square(
    computed: Tensor, size: Tensor, component: CompiledComponent
) -> Tensor:
    """Bound `sqrt(v'Kv)` from its computed square and `size = sum |v_i|`.

    The square's terms cancel, so its error scales with `size²`. An error in `v` itself
    moves the norm by no more than its absolute sum, which `component.noise` covers.
    """
    operations = 2 * len(component) + len(component.factors[0].columns) + 16
    square = computed.addcmul(size, size, value=gamma(operations))
    return square.sqrt_().mul_(1 + gamma(4)).add_(component.noise)

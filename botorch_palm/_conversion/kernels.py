"""From a GPyTorch kernel to a sum of products of factors and switches."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.kernels import (
    CategoricalKernel,
    DownsamplingKernel,
    ExponentialDecayKernel,
    LinearTruncatedFidelityKernel,
)
from botorch.models.kernels.positive_index import PositiveIndexKernel
from gpytorch import kernels
from torch import Tensor

from botorch_palm._conversion.features import Opaque
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.products import (
    Expansion,
    Product,
    Stationary,
    encoded_sq_dist,
    expansion_of,
    multiplied,
    stationary_values,
    summed,
)
from botorch_palm._conversion.view import View
from botorch_palm._problem.mean import Switch
from botorch_palm._problem.profiles import (
    MATERN12,
    MATERN32,
    MATERN52,
    RBF,
    Profile,
    RationalQuadratic,
)

_MATERN = {0.5: MATERN12, 1.5: MATERN32, 2.5: MATERN52}
# Kernels over categories, tasks and fidelities, which are meant to be held fixed.
_SWITCHES = (
    CategoricalKernel,
    DownsamplingKernel,
    ExponentialDecayKernel,
    PositiveIndexKernel,
    kernels.IndexKernel,
)

# Stored `KernelSum`s have these names.
_Stationary, _encoded_sq_dist = Stationary, encoded_sq_dist
_stationary_values = stationary_values


def expand(kernel: Any, view: View) -> Expansion:
    inputs = _active(kernel, list(range(len(view.features))))
    return expansion_of(_expand(kernel, inputs, view), view)


def _active(kernel: Any, inputs: list[int]) -> list[int]:
    if kernel.active_dims is None:
        return inputs
    indices = kernel.active_dims.reshape(-1).tolist()
    if max(indices) >= len(inputs):
        raise _deep(kernel, max(indices) + 1, inputs)
    return [inputs[index] for index in indices]


def _per_input(kernel: Any, values: Tensor, inputs: list[int], view: View) -> Tensor:
    own = pick(values, view.member, 1)
    if len(own) not in (1, len(inputs)):
        raise _deep(kernel, len(own), inputs)
    return own.expand(len(inputs))


def _deep(kernel: Any, count: int, inputs: list[int]) -> UnsupportedError:
    return UnsupportedError(
        f"The model's {type(kernel).__name__} takes {count} features, but would get "
        f"{len(inputs)} inputs. A deep kernel is supported only if forward() passes its "
        "features to one kernel, and returns that covariance as it is. Use optimize_acqf, "
        "which gives no proof."
    )


def _profile(kernel: Any, member: int) -> Profile:
    if type(kernel) is kernels.RQKernel:
        return RationalQuadratic.of(float(pick(kernel.alpha, member, 1)))
    return RBF if type(kernel) is kernels.RBFKernel else _MATERN[kernel.nu]


def _expand(
    kernel: Any, inputs: list[int], view: View, is_factor: bool = False
) -> list[Product]:
    """Expand `kernel.forward`, whose own `active_dims` have given these inputs."""
    kind = type(kernel)

    def per_input(values: Tensor) -> list[float]:
        return _per_input(kernel, values, inputs, view).tolist()

    if kind is kernels.ScaleKernel:
        scale = Product(float(pick(kernel.outputscale, view.member, 0)))
        pieces = _expand(kernel.base_kernel, inputs, view, is_factor)
        return [scale * piece for piece in pieces]
    if kind in (kernels.AdditiveKernel, kernels.ProductKernel):
        is_factor |= kind is kernels.ProductKernel
        children = [_expand(k, _active(k, inputs), view, is_factor) for k in kernel.kernels]
        if kind is kernels.AdditiveKernel:
            return [piece for child in children for piece in child]
        return multiplied(children, kind.__name__)
    if kind in (kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel):
        lengthscale = _per_input(kernel, kernel.lengthscale, inputs, view)
        if not ((lengthscale > 1e-150) & (lengthscale < 1e150) | lengthscale.isinf()).all():
            raise InputDataError(
                f"The model's lengthscale {lengthscale.tolist()} overflows when squared. "
                "Normalise the inputs, and fit it again."
            )
        precisions = summed(zip(inputs, (lengthscale**-2).tolist(), strict=True))
        return [
            Product(stationary=(Stationary(_profile(kernel, view.member), precisions),))
        ]
    if kind is kernels.ConstantKernel:
        return [Product(float(pick(kernel.constant, view.member, 0)))]
    if kind is LinearTruncatedFidelityKernel:
        return _expand_fidelity(kernel, inputs, view)

    # On held columns, a table of a kernel's values is cheaper than any bound.
    is_tabulated = view.holds(inputs)
    if kind is kernels.LinearKernel and not (is_tabulated and is_factor):
        pairs = zip(inputs, per_input(kernel.variance), strict=True)
        return [Product(variance, monomial=(index,)) for index, variance in pairs]
    if kind is kernels.PolynomialKernel and not is_tabulated and _is_whole(kernel.power):
        base = [Product(float(pick(kernel.offset, view.member, 1)))]
        base += [Product(monomial=(index,)) for index in inputs]
        return multiplied([base] * int(kernel.power), kind.__name__)
    is_opaque = any(isinstance(view.features[index], Opaque) for index in inputs)
    if kind is kernels.PeriodicKernel and not (is_tabulated or is_opaque):
        # This kernel does not square its lengthscale.
        inverses = [1 / lengthscale for lengthscale in per_input(kernel.lengthscale)]
        axes = zip(inputs, per_input(kernel.period_length), inverses, strict=True)
        return [Product(stationary=(Stationary.periodic(axes),))]
    values = partial(_kernel_values, kernel, inputs, view)
    switch = Switch(kind.__name__, view.columns_of(inputs), values, kind not in _SWITCHES)
    return [Product(switches=(switch,))]


def _is_whole(power: float) -> bool:
    return power >= 0 and power % 1 == 0


def _expand_fidelity(kernel: Any, inputs: list[int], view: View) -> list[Product]:
    """The kernel is `unbiased(x) + bias(fidelities) * biased(x)`."""
    fidelities = [inputs[index] for index in kernel.fidelity_dims]
    others = [index for index in inputs if index not in fidelities]
    unbiased, biased = (
        _expand(child, _active(child, others), view)
        for child in (kernel.covar_module_unbiased, kernel.covar_module_biased)
    )
    values = partial(_fidelity_bias, kernel, inputs, view)
    switch = Switch(type(kernel).__name__, view.columns_of(fidelities), values)
    return unbiased + [Product(switches=(switch,)) * piece for piece in biased]


@using_gpytorch()
def _kernel_values(kernel: Any, inputs: list[int], view: View, x: Tensor) -> Tensor:
    left, right = (view.indexed(z)[..., inputs] for z in (view.run(x), view.centers))
    return _forward(kernel, left, right, view.member)


@using_gpytorch()
def _fidelity_bias(kernel: Any, inputs: list[int], view: View, x: Tensor) -> Tensor:
    """Where the other columns agree, the kernel is `unbiased(0) + bias * biased(0)`."""
    left, right = (z[..., inputs] for z in (view.run(x), view.centers))
    mask = torch.zeros(len(inputs), dtype=torch.bool, device=x.device)
    mask[kernel.fidelity_dims] = True
    origin = left.new_zeros(1, int((~mask).sum()))
    unbiased, biased = (
        pick(child(origin).to_dense(), view.member, 2)
        for child in (kernel.covar_module_unbiased, kernel.covar_module_biased)
    )
    return (_forward(kernel, left * mask, right * mask, view.member) - unbiased) / biased


def _forward(kernel: Any, left: Tensor, right: Tensor, member: int) -> Tensor:
    batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2], kernel.batch_shape)
    dtype = next(kernel.parameters(), left).dtype
    left, right = (z.to(dtype).expand(*batch, *z.shape[-2:]) for z in (left, right))
    return pick(kernel.forward(left, right).to_dense(), member, 2)

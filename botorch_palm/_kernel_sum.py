"""`KernelSum`: a posterior mean, apart from the model that it came from."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.deterministic import DeterministicModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.kernels import Kernel
from gpytorch.means import Mean as PriorMean
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.scalarisation import read_weights
from botorch_palm._conversion.surrogate import Surrogate
from botorch_palm._judge.judge import check_outputs
from botorch_palm._numbers import as_float64
from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Component, Mean, combine
from botorch_palm._problem.profiles import PROFILES
from botorch_palm._problem.warping import Warping
from botorch_palm._storage import State, is_storable, restored, stored


class KernelSum:
    """The function `offset + sum_i weights_i * k(x, centers_i)`, with `k(x, x) = 1`.

    The arguments are copied, in float64, and can be read back as attributes.

    Args:
        centers: `N x d`.
        weights: `N`. For a GP, these are α times the outputscale.
        lengthscale: One number or `d`. An infinite one makes the kernel ignore a column.
        kernel: `"rbf"`, `"matern12"`, `"matern32"` or `"matern52"`.
        offset: The constant.
    """

    def __init__(
        self,
        centers: Tensor | ArrayLike,
        weights: Tensor | ArrayLike,
        lengthscale: Tensor | ArrayLike,
        kernel: str = "rbf",
        offset: float = 0.0,
    ) -> None:
        if kernel not in PROFILES:
            raise UnsupportedError(
                f"Unknown kernel {kernel!r}. Use one of {list(PROFILES)}."
            )
        centers = as_float64(centers, "centers")
        weights = as_float64(weights, "weights").to(centers.device)
        lengthscale = as_float64(lengthscale, "lengthscale").to(centers.device).reshape(-1)
        constant = as_float64(offset, "offset")
        _validate(centers, weights, lengthscale, constant)
        dim = centers.shape[1]
        lengthscale = lengthscale.expand(dim)
        columns = tuple(lengthscale.isfinite().nonzero()[:, 0].tolist())
        seen = list(columns)
        factor = Factor(PROFILES[kernel], columns, centers[:, seen], lengthscale[seen])
        warpings = tuple((column, Warping()) for column in columns)
        component = Component(weights.reshape(-1), (factor,), warpings=warpings)
        self._mean = Mean(
            dim, float(constant), (component,), (), 0.0, torch.float64, centers.device
        )

    @classmethod
    def from_model(
        cls, model: Any, posterior_transform: PosteriorTransform | None = None
    ) -> KernelSum:
        """Return a fitted model's posterior mean, in the units of `model.posterior`.

        The mean of a model with several kernels, a warp or a linear prior can be called
        and optimised like any other, but has no single `centers` or `weights`.

        Args:
            model: A BoTorch model or a GPyTorch `ExactGP`. It is left as it is.
            posterior_transform: A `ScalarizedPosteriorTransform`, for several outputs.

        Raises:
            UnsupportedError: Naming the part of the model that cannot be bounded.
        """
        with using_gpytorch():
            converted = Surrogate(model)
            check_outputs(converted, converted.at_probes)
            means = [output.mean.source for output in converted.outputs]
        weights, offset = read_weights(posterior_transform, len(means))
        if converted.note or not all(isinstance(m, Mean) and is_storable(m) for m in means):
            raise UnsupportedError(
                f"This {type(model).__name__}, with {_parts(model)}, is no sum of kernels "
                "of its inputs. Pass the model itself to optimize_posterior_mean_global."
            )
        mean = combine(means, weights, offset)
        for switch in mean.switches:
            if switch.foreign:
                raise UnsupportedError(switch.refusal)
        kernel_sum = cls.__new__(cls)
        kernel_sum._mean = mean
        return kernel_sum

    def __getstate__(self) -> State:
        """Attributes of the user's own are kept beside the mean."""
        own = {name: value for name, value in vars(self).items() if name != "_mean"}
        return stored(self._mean) | {"attributes": own}

    def __setstate__(self, state: State) -> None:
        mean = restored(state)
        vars(self).update(state.get("attributes", state), _mean=mean)

    def __call__(self, x: Tensor | ArrayLike) -> Tensor:
        """Evaluate `n x d` points, or any `... x d`, in float64."""
        points, dim = as_float64(x, "x").to(self._mean.device), self._mean.dim
        if points.dim() == 0 or points.shape[-1] != dim:
            raise ValueError(f"x must be n x {dim}, but has shape {tuple(points.shape)}.")
        with torch.no_grad():
            return self._mean(points.reshape(-1, dim)).reshape(points.shape[:-1])

    @property
    def centers(self) -> Tensor:
        """`N x d`, with zeros in the columns that the kernel ignores."""
        factor = self._plain().factors[0]
        centers = factor.centers.new_zeros(len(factor.centers), self._mean.dim)
        centers[:, list(factor.columns)] = factor.centers
        return centers

    @property
    def weights(self) -> Tensor:
        return self._plain().weights.clone()

    @property
    def lengthscale(self) -> Tensor:
        factor = self._plain().factors[0]
        lengthscale = factor.centers.new_full((self._mean.dim,), torch.inf)
        lengthscale[list(factor.columns)] = factor.lengthscale
        return lengthscale

    @property
    def kernel(self) -> str:
        return self._plain().factors[0].profile.name

    @property
    def offset(self) -> float:
        return self._mean.offset

    def __repr__(self) -> str:
        components = self._mean.components
        names = [
            "*".join(f.profile.name for f in t.factors) for t in components if t.factors
        ]
        count = sum(len(component.weights) for component in components if component.factors)
        kernels = "+".join(dict.fromkeys(names))
        return f"<KernelSum: {count} {kernels} terms in {self._mean.dim} columns>"

    def _plain(self) -> Component:
        mean = self._mean
        warped = any(warping.steps for _, warping in mean.warpings)
        factors = [len(component.factors) for component in mean.components]
        is_plain = factors == [1] and mean.components[0].factors[0].profile.name in PROFILES
        if not is_plain or warped or mean.ramps or mean.switches:
            raise AttributeError(
                "This mean is more than one kernel on the raw inputs, or one with a shape "
                "parameter, so it has no single "
                "centers, weights, lengthscale or kernel."
            )
        return mean.components[0]


def _parts(model: Any) -> str:
    kinds = Kernel, PriorMean, InputTransform, OutcomeTransform, DeterministicModel
    names = {type(part).__name__ for part in model.modules() if isinstance(part, kinds)}
    return ", ".join(sorted(names))


def _validate(
    centers: Tensor, weights: Tensor, lengthscale: Tensor, offset: Tensor
) -> None:
    if centers.dim() != 2 or 0 in centers.shape:
        raise ValueError(f"centers must be N x d, but has shape {tuple(centers.shape)}.")
    count, dim = centers.shape
    if weights.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"weights must hold {count} numbers, one for each centre, but has shape "
            f"{tuple(weights.shape)}."
        )
    if len(lengthscale) not in (1, dim) or offset.numel() != 1:
        raise ValueError(f"lengthscale must hold 1 or {dim} numbers, and offset one.")
    for name, values in (("centers", centers), ("weights", weights), ("offset", offset)):
        if not values.isfinite().all():
            raise InputDataError(f"{name} has NaN or infinite values. Remove them.")
    if not (lengthscale > 0).all():
        raise InputDataError(
            f"lengthscale must be positive, but is {lengthscale.tolist()}."
        )

"""Prior means, and the other parts of a mean that are no kernel sums."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from botorch.exceptions import UnsupportedError
from gpytorch import means
from torch import Tensor

from botorch_palm._conversion.features import Monotone
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.view import View
from botorch_palm._problem.mean import Component, Mean, Ramp, Switch

_CONSTANT = (means.ZeroMean, means.ConstantMean)


def with_prior(mean: Mean, prior: Any, view: View) -> Mean:
    """Add a GPyTorch prior mean."""
    kind = type(prior)
    if kind in _CONSTANT:
        return mean.rescaled(1.0, _constant(prior, view.member))
    if kind is means.LinearMean:
        bias = 0.0 if prior.bias is None else float(pick(prior.bias, view.member, 0))
        slopes = pick(prior.weights, view.member, 2)[:, 0].tolist()
        if len(slopes) == len(view.features):
            return with_slopes(mean.rescaled(1.0, bias), list(enumerate(slopes)), view)
    if (by_task := _by_task(prior, view)) is not None:
        bases, index = by_task
        others = [base for base in bases if type(base) not in _CONSTANT]
        if not others:
            constants = [_constant(base, view.member) for base in bases]
            values = partial(_task_values, constants, view, index=index)
            switch = Switch(kind.__name__, view.columns_of([index]), values)
            return plus_switch(mean, switch, view)
        kind = type(others[0])
    raise UnsupportedError(
        f"The prior mean {kind.__name__} is not supported here. Use ZeroMean, "
        "ConstantMean, a LinearMean of all the inputs, or a constant for each task."
    )


def _by_task(prior: Any, view: View) -> tuple[Any, int] | None:
    """Return each task's prior mean, and which of the kernel's inputs is the task."""
    kind = type(prior)
    if kind is means.MultitaskMean and view.tasks is not None:
        return prior.base_means, view.tasks.column
    # BayBE is optional, so its class is known by name.
    if kind.__module__.startswith("baybe.") and kind.__name__ == "HadamardConstantMean":
        return prior.multitask_mean.base_means, prior.task_feature % len(view.features)
    return None


def _constant(prior: Any, member: int) -> float:
    return 0.0 if type(prior) is means.ZeroMean else float(pick(prior.constant, member, 0))


def with_slopes(mean: Mean, slopes: list[tuple[int, float]], view: View) -> Mean:
    """Add `slope * z[input]` for each pair, where `z` is what the kernel gets."""
    for index, slope in slopes:
        feature = view.features[index]
        if isinstance(feature, Monotone):
            ramp = Ramp(feature.column, slope / feature.affine.coefficient, feature.warping)
            offset = mean.offset - ramp.slope * feature.affine.offset
            mean = replace(mean, offset=offset, ramps=(*mean.ramps, ramp))
        else:
            values = partial(_scaled_input, slope, index, view)
            mean = plus_switch(mean, Switch(feature.name, feature.columns, values), view)
    return mean


def _scaled_input(slope: float, index: int, view: View, x: Tensor) -> Tensor:
    return slope * pick(view.indexed(view.run(x)), view.member, 2)[:, index, None]


def _task_values(
    values: list[float], view: View, x: Tensor, index: int | None = None
) -> Tensor:
    """Older stored `KernelSum`s give no `index`."""
    if index is None:
        assert view.tasks is not None
        index = view.tasks.column
    rows = view.indexed(view.run(x))[:, index, None].long()
    return x.new_tensor(values)[rows]


def plus_switch(mean: Mean, switch: Switch, view: View) -> Mean:
    component = Component(view.own_centers.new_ones(1), switches=(switch,))
    return replace(mean, components=(*mean.components, component))


def _stratum(transform: Any, view: View, which: int, x: Tensor) -> Tensor:
    """Return the `n x 1` means (`which` is 0) or standard deviations (1).

    Stored `KernelSum`s name this function, like the other multipliers, by its module.
    """
    moments = transform._get_per_input_means_stdvs(view.run(x), include_stdvs_sq=False)
    return pick(moments[which], view.member, 2)

"""Prior means, and the other parts of a mean that are no kernel sums."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch import means
from torch import Tensor

from botorch_palm._conversion.features import Monotone, Opaque, Traced, upstream_of
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.tracing import trace_part
from botorch_palm._conversion.view import View
from botorch_palm._formula.curves import needs_sign
from botorch_palm._formula.node import Node, as_node, in_order, total
from botorch_palm._problem.mean import Component, Mean, Ramp, Switch

_CONSTANT = (means.ZeroMean, means.ConstantMean)


def read_prior(prior: Any, view: View) -> tuple[Mean, Node]:
    """Return a prior mean, as a mean and a formula that is added to it."""
    kind, mean, inputs = type(prior), view.blank, range(len(view.features))
    if kind in _CONSTANT:
        return mean.rescaled(1.0, _constant(prior, view.member)), as_node(0)
    if kind is means.LinearMean and not any(isinstance(f, Traced) for f in view.features):
        bias = 0.0 if prior.bias is None else float(pick(prior.bias, view.member, 0))
        slopes = pick(prior.weights, view.member, 2)[:, 0].tolist()
        if len(slopes) == len(inputs):
            return with_slopes(
                mean.rescaled(1.0, bias), [*enumerate(slopes)], view
            ), as_node(0)
    if (by_task := _by_task(prior, view)) is None:
        formula = _traced(prior, [*inputs], view)
        return (
            (mean.rescaled(1.0, formula.source), as_node(0))
            if formula.is_constant
            else (mean, formula)
        )

    bases, index = by_task

    def for_each_task(constants: list[float]) -> Mean:
        values = partial(_task_values, constants, view, index=index)
        switch = Switch(kind.__name__, view.columns_of([index]), values)
        return plus_switch(mean, switch, view)

    constants, formulas = [0.0] * len(bases), []
    for task, base in enumerate(bases):
        if type(base) in _CONSTANT:
            constants[task] = _constant(base, view.member)
        else:
            is_task = for_each_task([float(n == task) for n in range(len(bases))])
            others = [i for i in inputs if i != index]
            formulas.append(Node(source=is_task) * _traced(base, others, view))
    return for_each_task(constants), total(formulas)


def _traced(prior: Any, inputs: list[int], view: View) -> Node:
    owner = getattr(prior, "__self__", None)
    name = f"The prior mean {type(prior).__name__}" if owner is None else owner.name
    batch = torch.broadcast_shapes(
        view.centers.shape[:-2], getattr(prior, "batch_shape", ())
    )
    example = view.centers[..., :1, inputs].expand(*batch, 1, -1).contiguous()
    nodes = [input_node(index, view) for index in inputs]
    features, run = [view.features[index] for index in inputs], partial(_some, inputs, view)
    before = upstream_of(features, nodes, run)
    (formula,) = trace_part(prior, example, nodes, name, view.member, 0, before)
    # Warped leaves are faster, but only a formula of columns has its domain's exact edge.
    if nodes != before.nodes and any(needs_sign(n.rule) for n in in_order(formula)):
        (formula,) = trace_part(prior, example, before.nodes, name, view.member, 0, before)
    return formula


def _some(inputs: list[int], view: View, columns: list[int], values: Tensor) -> Tensor:
    return view.run_on(columns, values)[:, inputs]


def input_node(index: int, view: View) -> Node:
    """Return one of the kernel's inputs for use in a formula.

    A warped column is a leaf, since the search may have it as its coordinate.
    """
    feature = view.features[index]
    if isinstance(feature, Opaque) or (
        isinstance(feature, Monotone) and feature.warping.steps
    ):
        return Node(source=with_slopes(view.blank, [(index, 1.0)], view))
    return feature.node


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
            assert isinstance(feature, Opaque)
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

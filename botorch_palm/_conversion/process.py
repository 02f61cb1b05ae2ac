"""One Gaussian process, and the means of its outputs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from botorch.exceptions import UnsupportedError
from botorch.models.multitask import MultiTaskGP
from gpytorch import settings
from torch import Tensor

from botorch_palm._conversion.forward import Forward
from botorch_palm._conversion.kernels import expand
from botorch_palm._conversion.latent import Latent
from botorch_palm._conversion.layout import views_of
from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.members import pick
from botorch_palm._conversion.outputs import (
    Output,
    average,
    averaged,
    has_no_mean,
    is_logarithm,
    links,
    undo_affine,
    undo_rest,
)
from botorch_palm._conversion.priors import read_prior
from botorch_palm._conversion.products import weighted
from botorch_palm._conversion.variances import MAX_POINTS, refusal, variance_of
from botorch_palm._conversion.view import View
from botorch_palm._formula.node import Node, as_node, may_lack_value, sources
from botorch_palm._problem.mean import Mean, combine, require_finite
from botorch_palm._problem.space import Space


class _Gaussian(NamedTuple):
    """The mean is `kernels + formula`, and the standard deviation is scaled by `factor`."""

    kernels: Mean
    formula: Node
    factor: Node
    transforms_left: list[Any]


class _Member:
    """The kernel and the prior mean of one member, at one copy of a point."""

    def __init__(self, latent: Latent, view: View, forward: Forward | None) -> None:
        self._latent = latent
        self.view = view if forward is None else view.through(forward)
        self._expansion = expand(latent.kernel, self.view)
        prior = latent.prior_of(view.member) if forward is None else forward.prior
        mean, self._formula = read_prior(prior, view)
        self._prior = replace(mean, waves=latent.waves(view))

    def gaussian(self, weights: Tensor) -> _Gaussian:
        """Add the prior mean to the kernel's terms, and undo affine outcome transforms."""
        latent, view, scale = self._latent, self.view, 0.0
        if latent.targets is not None:
            targets = pick(latent.targets, view.member, 1)
            targets = targets[~targets.isnan()]
            scale = float(targets.std()) if targets.min() < targets.max() else 0.0
        mean, formula = weighted(self._expansion, weights, view)
        mean = replace(combine([mean, self._prior], [1, 1]), scale=scale)
        transform = getattr(latent.model, "outcome_transform", None)
        mean, factor, left = undo_affine(mean, transform, view)
        return _Gaussian(mean, factor * (formula + self._formula), factor, left)


class Process:
    """Reads a GP's structure at once, and its weights after it has predicted.

    Reading the structure first gives a clear refusal where a prediction might crash.

    Attributes:
        view: How the first output sees the columns.
        outline: The sum of the means in that output, with all weights 1.
        num_copies: How many copies of a point it predicts at.
        is_finite: Whether its prediction must be a number everywhere. Under a prior mean
            with a pole, for one, it need not be.
    """

    def __init__(self, latent: Latent, space: Space | None, with_variance: bool) -> None:
        self.latent = latent
        transforms = list(links(getattr(latent.model, "outcome_transform", None)))
        self._has_no_mean = any(map(has_no_mean, transforms))
        if not latent.is_sample and (with_variance or any(map(is_logarithm, transforms))):
            if (count := latent.centers.shape[-2]) > MAX_POINTS:
                raise refusal(f"a model of {count:,} points")
            latent.predict_variances()
        forward = Forward.of(latent)
        self._outputs = [  # outputs x copies x members
            [
                [_Member(latent, view, forward) for view in copy]
                for copy in zip(*(member.copies() for member in output), strict=True)
            ]
            for output in views_of(latent, space)
        ]
        members, self.num_copies = self._outputs[0][0], len(self._outputs[0])
        self.view, self.dtype = members[0].view, members[0].view.centers.dtype
        gaussian = members[0].gaussian(self.view.own_centers[:, 0] ** 0)
        self._output(members, [gaussian])  # It refuses an outcome transform.
        self.is_finite = not (self._has_no_mean or may_lack_value(gaussian.formula))
        means = [m for m in sources(gaussian.formula) if isinstance(m, Mean)]
        self.outline = combine([gaussian.kernels, *means], [1] * (1 + len(means)))
        continuous = {*range(self.view.dim)} if space is None else space.continuous
        for switch in self.outline.switches:
            if switch.foreign and len(switch.columns) == self.view.dim and continuous:
                raise UnsupportedError(switch.refusal)
        if space is not None:
            require_finite(self.outline.warpings, space.box)

    def check_tasks(self, points: Tensor) -> None:
        """Raise our own error for a task that the model does not know."""
        if self.view.tasks is not None:
            self.view.indexed(self.view.run(points))

    def outputs(self) -> list[Output]:
        weights = self.latent.weights()

        def output(members: list[_Member]) -> Output:
            gaussians = [m.gaussian(pick(weights, m.view.member, 1)) for m in members]
            return self._output(members, gaussians)

        return [averaged([*map(output, copies)]) for copies in self._outputs]

    def _output(self, members: list[_Member], gaussians: list[_Gaussian]) -> Output:
        latent, (_, _, factor, left) = self.latent, gaussians[0]
        if len(members) > 1 and self._has_no_mean:
            raise UnsupportedError(
                "An ensemble under Power or Bilog is not supported. Transform "
                "the targets yourself, and undo that in an objective."
            )
        center = average([Node(source=gaussian.kernels) for gaussian in gaussians])
        center += average([gaussian.formula for gaussian in gaussians])
        if latent.is_sample:
            gaussian = Output(center, lambda: as_node(0))
        else:
            gaussian = Output(
                center,
                partial(self._variance, [member.view for member in members], factor),
                settings.min_variance.value(self.dtype),
                family=self if isinstance(latent.model, MultiTaskGP) else None,
            )
        return undo_rest(gaussian, left, members[0].view, latent.is_sample)

    def _variance(self, views: list[View], factor: Node) -> Node:
        if len(views) > 1:
            raise refusal(f"an ensemble, such as this {type(self.latent.model).__name__},")
        with using_gpytorch():
            return factor**2 * Node(source=variance_of(self.latent, views[0]))

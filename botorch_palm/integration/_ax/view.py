"""What Ax itself says of a point. Nothing here comes from the translation."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from ax.core.observation import Observation, ObservationFeatures

from botorch_palm.integration._ax.parameters import rows
from botorch_palm.integration._statement import Limit, Table


class View:
    """An experiment and its fitted adapter, as functions of `{name: n values}`.

    Attributes:
        adapter: What the clients' `predict` methods call.
    """

    def __init__(self, experiment: Any, adapter: Any) -> None:
        self.adapter, self._space = adapter, experiment.search_space
        names = {s: metric.name for s, metric in experiment.signature_to_metric.items()}
        self._signatures = {names.get(s, s): s for s in adapter.outcomes}

    def signature(self, metric: str) -> str:
        """Return the key by which the adapter knows a metric."""
        if metric not in self._signatures:
            raise ValueError(f"The experiment has no data for {metric!r}.")
        return str(self._signatures[metric])

    def means(self, parameters: Table) -> Table:
        means, _ = self.adapter.predict(_features(parameters))
        return {name: means[s] for name, s in self._signatures.items()}

    def deviations(self, parameters: Table) -> Table:
        _, covariances = self.adapter.predict(_features(parameters))
        return {name: np.sqrt(covariances[s][s]) for name, s in self._signatures.items()}

    def allows(self, parameters: Table) -> list[bool]:
        return [self._space.check_membership(point) for point in rows(parameters)]

    def surely_allows(self, parameters: Table) -> list[bool]:
        """Return which points meet the inequalities without Ax's tolerance."""
        return [
            all(
                sum(w * point[name] for name, w in rule.constraint_dict.items())
                <= rule.bound
                for rule in self._space.parameter_constraints
                if not rule.is_equality
            )
            for point in rows(parameters)
        ]

    def limit(self, weights: Mapping[str, float], most: float) -> Limit:
        """Return the limit `sum(weight * mean) <= most`."""
        data = self.adapter._training_data.observation_data["mean"]
        # A metric that Ax adds is a probability, and has no measurements.
        spreads = {n: np.nanstd(data.get(self.signature(n), [0.0, 1.0])) for n in weights}
        scale = float(sum(abs(w) * spreads[name] for name, w in weights.items()))
        quantile = partial(self._quantile, weights) if len(weights) == 1 else None
        return Limit(weights, float(most), scale, quantile)

    def _quantile(
        self, weights: Mapping[str, float], parameters: Table, score: float
    ) -> Any:
        """Move the model's Gaussian by `score` deviations, and let Ax untransform that."""
        ((metric, weight),) = weights.items()
        features, transforms = _features(parameters), self.adapter.transforms.values()
        latent = self.adapter._predict_observation_data(features, untransform=False)
        for data in latent:
            data.means += np.sign(weight) * score * np.sqrt(data.covariance.diagonal())
            data.covariance *= 0
        for transform in transforms:
            features = transform.transform_observation_features(features)
        moved = [Observation(*pair) for pair in zip(features, latent, strict=True)]
        for transform in reversed(transforms):
            moved = transform.untransform_observations(moved)
        return [weight * each.data.means_dict[self.signature(metric)] for each in moved]


def _features(parameters: Table) -> list[Any]:
    return [ObservationFeatures(point) for point in rows(parameters)]

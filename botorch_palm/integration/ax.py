"""The best point of an Ax experiment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from botorch_palm.integration._allow_list import needs_extra
from botorch_palm.integration._recommendation import Recommendation

with needs_extra("ax"):
    from botorch_palm.integration._ax.study import translate

__all__ = ["best_point"]


def best_point(
    client: Any, *, fixed_parameters: Mapping[str, Any] | None = None, **options: Any
) -> Recommendation:
    """Return the proved best point of a model of all the data so far.

    Args:
        client: An Ax `Client`, `AxClient` or `Experiment`. Its trials and its model stay
            as they are.
        fixed_parameters: `{name: value}` for the parameters to hold.
        options: Limits, tolerances, `progress`, `risk_aversion` and `confidence`, as for
            `optimize_posterior_mean_global`.
    """
    return translate(client, fixed_parameters).best_point(options)

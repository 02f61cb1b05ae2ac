"""The best points of an Ax experiment."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from botorch_palm.integration._allow_list import needs_extra
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._recommendations import Recommendations

with needs_extra("ax"):
    from botorch_palm.integration._ax.study import translate

__all__ = ["alternatives", "best_point", "pareto_front"]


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


def alternatives(
    client: Any,
    *,
    within: float,
    fixed_parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Recommendations:
    """Return ranges that are proved to hold every point at most `within` short of the best.

    The other arguments are those of `best_point`, and `resolution` as for
    `near_optimal_regions`.
    """
    return translate(client, fixed_parameters).alternatives({**options, "within": within})


def pareto_front(
    client: Any, *, fixed_parameters: Mapping[str, Any] | None = None, **options: Any
) -> Recommendations:
    """Return the proved Pareto front of an experiment with several objectives.

    Only points that beat the objective thresholds are wanted. The arguments are those of
    `best_point`, and `atol` and `ref_point` may be `{objective name: value}`.
    """
    return translate(client, fixed_parameters).pareto_front(options)

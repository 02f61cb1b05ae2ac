"""The best points of a BoFire strategy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch

from botorch_palm.integration._allow_list import needs_extra
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._recommendations import Recommendations
from botorch_palm.integration._study import Study, random_state_kept
from botorch_palm.integration._translation import Translation

with needs_extra("bofire"):
    from bofire.strategies.predictives.botorch import BotorchStrategy

    from botorch_palm.integration._bofire import kinds
    from botorch_palm.integration._bofire.constraints import add_constraints
    from botorch_palm.integration._bofire.fitting import up_to_date
    from botorch_palm.integration._bofire.model import noise_factors, searchable
    from botorch_palm.integration._bofire.objective import (
        add_limits,
        add_objectives,
        check_objectives,
    )
    from botorch_palm.integration._bofire.space import Space
    from botorch_palm.integration._bofire.statement import statement_of

__all__ = ["alternatives", "best_point", "pareto_front"]


def best_point(
    strategy: BotorchStrategy,
    *,
    fixed_parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Recommendation:
    """Return the proved best point of the strategy's surrogates, given all its experiments.

    Beside another objective, a sigmoid or target objective is a limit on the predicted
    mean, at its turning point. Where BoFire itself maximises it, so does this.

    Args:
        strategy: A single-objective (Sobo) strategy. Nothing in it is changed.
        fixed_parameters: `{key: value}` for the inputs to hold, in their units and labels.
        options: Limits, tolerances, `progress`, `risk_aversion` and `confidence`, as for
            `optimize_posterior_mean_global`.
    """
    return _translate(strategy, fixed_parameters, options).best_point(options)


def alternatives(
    strategy: BotorchStrategy,
    *,
    within: float,
    fixed_parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Recommendations:
    """Return ranges that are proved to hold every point at most `within` short of the best.

    The other arguments are those of `best_point`, and `resolution` as for
    `near_optimal_regions`.
    """
    return _translate(strategy, fixed_parameters, options).alternatives(
        {**options, "within": within}
    )


def pareto_front(
    strategy: BotorchStrategy,
    *,
    fixed_parameters: Mapping[str, Any] | None = None,
    **options: Any,
) -> Recommendations:
    """Return the proved Pareto front of a `MoboStrategy` or a `QparegoStrategy`.

    Only points that beat a `ref_point` that was set are wanted. The arguments are those of
    `best_point`, and `atol` and `ref_point` may be `{objective name: value}`.
    """
    return _translate(strategy, fixed_parameters, options).pareto_front(options)


@random_state_kept()
def _translate(strategy: Any, fixed_parameters: Any, options: Mapping[str, Any]) -> Study:
    kinds.check(strategy)
    check_objectives(strategy)
    space = Space(strategy.domain, fixed_parameters)
    translation = Translation(strategy.domain.inputs.get_keys())
    space.add_to(translation)
    add_constraints(translation, strategy.domain)

    strategy = up_to_date(strategy)
    factors = noise_factors(strategy)
    add_objectives(translation, strategy, factors)
    # Under `confidence`, a limit is on a quantile without noise.
    is_on_mean = options.get("confidence") is None
    add_limits(translation, strategy, factors if is_on_mean else torch.ones_like(factors))

    statement = statement_of(strategy, space.decode, space.fixed)
    return Study(searchable(strategy), translation, statement, kinds.SEVERAL_OBJECTIVES)

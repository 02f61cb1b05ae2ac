"""A strategy's objective and its limits on outputs, from BoFire's own functions."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from bofire.data_models.acquisition_functions.api import qLogEI
from bofire.strategies import api as strategies
from bofire.utils.torch_tools import get_objective_callable, get_output_constraints
from botorch.exceptions import UnsupportedError
from torch import Tensor

from botorch_palm.integration._bofire import kinds
from botorch_palm.integration._translation import Translation


def add_objectives(translation: Translation, strategy: Any, factors: Tensor) -> None:
    """The strategy predicts the model's means times `factors`."""
    keys = strategy.domain.outputs.get_keys()
    for goal in separate_goals(strategy):
        index = keys.index(goal.key)
        if type(goal.objective) in kinds.DIRECTIONS:
            weights = factors * factors.new_tensor([key == goal.key for key in keys])
            translation.weigh(weights.tolist(), 0.0, kinds.DIRECTIONS[type(goal.objective)])
        else:
            reward = get_objective_callable(index, goal.objective, None)
            distance = partial(_distance, reward, factors)
            translation.optimize(distance, len(keys), goal.key, maximize=False)
    if not translation.objectives:
        function = objective_function(strategy)
        name = f"The objective of this {type(strategy).__name__}"
        translation.optimize(lambda Y, X: function(Y * factors, X), len(keys), name)


def _distance(reward: Any, factors: Tensor, Y: Tensor, X: Tensor) -> Tensor:
    return -reward(Y * factors, X)


def add_limits(translation: Translation, strategy: Any, factors: Tensor) -> None:
    """Each of BoFire's constraints on outputs is `±y + constant <= 0`."""
    if not has_limits(strategy):
        return
    basis = torch.eye(len(factors), dtype=torch.float64)
    for excess in get_output_constraints(strategy.domain.outputs, strategy.experiments)[0]:
        constant = excess(0 * basis[0])
        signs = (excess(basis) - constant).round()
        translation.limit((signs * factors).tolist(), -float(constant))


def check_objectives(strategy: Any) -> None:
    """Refuse a strategy of which BoFire would ignore an output's objective."""
    if type(strategy) is strategies.MultiplicativeAdditiveSoboStrategy:
        keys = strategy.domain.outputs.get_keys_by_objective(list(kinds.SIGMOIDS))
        if keys and not (kinds.goals(strategy) and has_limits(strategy)):
            raise UnsupportedError(
                "A MultiplicativeAdditiveSoboStrategy leaves the sigmoid objectives of "
                f"{keys} out of its product. They are read as limits if there is another "
                "objective and use_output_constraints is true. To have them as factors, "
                "use a MultiplicativeSoboStrategy."
            )


def has_limits(strategy: Any) -> bool:
    """Whether sigmoid objectives are limits, as the strategy's settings say."""
    if kinds.keeps_goals_apart(strategy):
        return len(strategy.domain.outputs.get_by_objective()) > 1
    # One strategy has this setting and does not pass it on from its data model.
    written = getattr(strategy._data_model, "use_output_constraints", False)
    return getattr(strategy, "use_output_constraints", written)


def separate_goals(strategy: Any) -> list[Any]:
    """Return the outputs that are objectives by themselves, unless one function is.

    Those are several that nothing combines, or one that is simply maximised or minimised.
    """
    goals, are_apart = kinds.goals(strategy), kinds.keeps_goals_apart(strategy)
    if len(goals) != 1:
        return goals if are_apart else []
    is_alone = are_apart or (
        type(strategy) is strategies.AdditiveSoboStrategy and has_limits(strategy)
    )
    return goals if is_alone and type(goals[0].objective) in kinds.DIRECTIONS else []


def objective_function(strategy: Any) -> Callable[[Tensor, Tensor], Tensor]:
    """Return what BoFire maximises, from `... x m` outputs and `... x d` columns."""
    # An acquisition function that takes constraints keeps them out of the objective.
    reader = copy.copy(strategy)
    reader.acquisition_function = qLogEI()
    own = reader._get_objective_and_constraints()[0].objective

    def function(Y: Tensor, X: Tensor) -> Tensor:
        # A custom objective may rely on BoTorch's shapes: sample x batch x q x m.
        samples = Y.reshape(1, -1, 1, Y.shape[-1])
        values = own(samples, X.reshape(-1, 1, X.shape[-1]))
        return values.expand(samples.shape[:-1]).reshape(Y.shape[:-1])

    return function

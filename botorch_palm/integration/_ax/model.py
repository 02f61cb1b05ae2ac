"""The model that the user holds, with all their data."""

from __future__ import annotations

import sys
from typing import Any

from ax.adapter.data_utils import extract_experiment_data
from ax.adapter.random import RandomAdapter
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.utils.generation_strategy_dispatch import choose_generation_strategy
from ax.api.utils.structs import GenerationStrategyDispatchStruct
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter
from ax.generation_strategy.generator_spec import GeneratorSpec
from botorch.utils.sampling import manual_seed

from botorch_palm.integration._ax import known
from botorch_palm.integration._study import random_state_kept


def experiment_and_strategy(client: Any) -> tuple[Any, Any]:
    """Return the experiment, and the generation strategy if there is one."""
    if isinstance(client, Experiment):
        return client, None
    # Ax means to drop this module, and whoever holds such a client has imported it.
    legacy = getattr(sys.modules.get("ax.service.ax_client"), "AxClient", ())
    if isinstance(client, legacy):
        experiment, strategy = client._experiment, client._generation_strategy
    elif isinstance(client, Client):
        experiment, strategy = client._maybe_experiment, client._maybe_generation_strategy
        if strategy is None:
            strategy = choose_generation_strategy(GenerationStrategyDispatchStruct())
    else:
        raise TypeError(
            f"Expected an Ax Client, AxClient or Experiment, not {type(client).__name__}."
        )
    if experiment is None:
        raise ValueError("The client has no experiment. Configure one first.")
    return experiment, strategy


def fitted_spec(experiment: Any, strategy: Any) -> Any:
    """Return the strategy's `GeneratorSpec` if its model is current, or a fitted copy."""
    if experiment.lookup_data().df.empty:
        raise ValueError("The experiment has no data. Complete some trials first.")
    node = _node_with_a_model(strategy)
    if node is None:
        specs = [GeneratorSpec(Generators.BOTORCH_MODULAR)]
    else:
        specs = [spec for spec in node.generator_specs if _has_a_model(spec)]
        held = node._fitted_adapter
        for spec in specs:
            if held is not None and spec._fitted_adapter is held:
                known.check_spec(spec, experiment)
                if _is_current(held, experiment):
                    return spec
    copies = [spec.copy() for spec in specs]
    with random_state_kept(), manual_seed(0):
        for spec in copies:
            known.check_spec(spec, experiment)
            spec.fit(experiment, fit_on_init=True)
        return (
            copies[0] if len(copies) == 1 else node.best_model_selector.best_model(copies)
        )


def _node_with_a_model(strategy: Any) -> Any:
    """Return the current node, or else the next one with a model, or else the last."""
    if strategy is None:
        return None
    nodes = strategy._nodes
    now = [node.name for node in nodes].index(strategy.current_node_name)
    in_turn = [*nodes[now:], *reversed(nodes[:now])]
    return next((n for n in in_turn if any(map(_has_a_model, n.generator_specs))), None)


def _has_a_model(spec: Any) -> bool:
    kind = spec.generator_enum
    return kind is not Generators.FACTORIAL and kind.adapter_class is not RandomAdapter


def _is_current(adapter: Any, experiment: Any) -> bool:
    """Whether a model was fitted to all the data, and predicts all that is asked for.

    A change of objective, limits or bounds does not outdate it: `predict` still uses it.
    """
    space, status_quo = experiment.search_space, experiment.status_quo
    data = extract_experiment_data(experiment, adapter._data_loader_config)
    return (
        adapter._last_experiment_data is not None
        and adapter._training_data == data
        and _knows_abandoned_trials(adapter)
        and (all(adapter.training_in_design) or adapter._search_space == space)
        and adapter.status_quo_name == getattr(status_quo, "name", None)
        and experiment.optimization_config.metric_signatures <= {*adapter.outcomes}
        and space.parameters.keys() == adapter._search_space.parameters.keys()
        and all(_covers(adapter.model_space[n], p) for n, p in space.parameters.items())
    )


def _knows_abandoned_trials(adapter: Any) -> bool:
    """Whether a model that learns from abandoned trials, which have no data, saw all."""
    viability = adapter.transforms.get("AddExecutionViability")
    if viability is None:
        return True
    is_active, _, trials = viability._should_activate(adapter)
    seen = adapter._last_experiment_data.arm_data.index.get_level_values("trial_index")
    return not is_active or all(trial.index in seen for trial in trials)


def _covers(old: Any, new: Any) -> bool:
    """Whether transforms that were made for one parameter can encode all of another."""
    if type(old) is not type(new):
        return False
    if type(new) is ChoiceParameter:
        return {*new.values} <= {*old.values}
    traits = "parameter_type", "digits", "log_scale", "logit_scale"
    return all(getattr(old, name, None) == getattr(new, name, None) for name in traits)

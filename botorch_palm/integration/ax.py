"""The best point of an Ax experiment."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit

from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._translation import (
    MAX_ROWS,
    Translation,
    needs_extra,
    refusal,
    several_objectives,
)

with needs_extra("ax"):
    from ax.adapter.registry import Generators
    from ax.adapter.torch import TorchAdapter
    from ax.api.client import Client
    from ax.core import parameter as kinds
    from ax.core.experiment import Experiment
    from ax.core.observation import ObservationData, ObservationFeatures
    from ax.core.optimization_config import OptimizationConfig
    from ax.core.parameter_constraint import ParameterConstraint

__all__ = ["best_point"]

# The scales on which Ax may hand a range to its model, each with its inverse.
_SCALES: dict[Any, Any] = {np.array: np.array, np.log10: lambda z: 10**z, logit: expit}


def best_point(client: Client | Experiment, **options: Any) -> Recommendation:
    """Return the proved best point of a model of all the data so far.

    Args:
        client: An Ax `Client` or `Experiment`. Its trials and its model stay as they are.
        options: Limits, tolerances, `progress`, `risk_aversion` and `confidence`, as for
            `optimize_posterior_mean_global`.
    """
    if not isinstance(client, Client | Experiment):
        raise TypeError(
            f"Expected an Ax Client or Experiment, not {type(client).__name__}."
        )
    experiment = client._experiment if isinstance(client, Client) else client
    space, config = experiment.search_space, experiment.optimization_config
    if config is None:
        raise ValueError(
            "The experiment has no objective. Call configure_optimization first."
        )
    if config.objective.is_multi_objective:
        raise several_objectives(
            "Weigh them, as in '2 * a - b', or keep one and limit the others with outcome "
            "constraints."
        )
    if type(config) is not OptimizationConfig:
        raise refusal("The optimization config", config, "Use an OptimizationConfig.")
    if space.is_hierarchical:
        raise refusal(
            "The hierarchical search space", space, "Give each branch an experiment."
        )

    adapter = _fitted_adapter(client, experiment)
    inner = adapter._get_transformed_gen_args(space.clone(), config)
    digest, settings = adapter._get_transformed_model_gen_args(
        inner.search_space, {}, inner.fixed_features, None, inner.optimization_config
    )
    problem = Translation(adapter.parameters, options)
    # Ax adds columns of its own, such as the last step of a learning curve.
    for index, value in {**digest.target_values, **(settings.fixed_features or {})}.items():
        problem.interval(adapter.parameters[index], value, value)
    readers = _add_parameters(problem, adapter, space)
    scales, shifts = _output_units(adapter, config)
    weights = dict(config.objective.metric_weights)
    is_plain = [abs(weight) for weight in weights.values()] == [1]
    sign = sum(weights.values()) if is_plain else 1
    row = np.array([sign * weights.get(name, 0) for name in adapter.outcomes])
    problem.weigh((row * scales).tolist(), float(row @ shifts), sign > 0)
    for coefficients, most in zip(*settings.outcome_constraints or ((), ()), strict=True):
        problem.limit(coefficients.tolist(), float(most))

    columns, result = problem.solve(adapter.botorch_model)
    point = {name: read(columns) for name, read in readers.items()}
    point = {
        n: point[n] if n in point else p.compute(point) for n, p in space.parameters.items()
    }
    features = [ObservationFeatures(dict(point))]
    means = {name: values[0] for name, values in adapter.predict(features)[0].items()}
    (outputs,) = adapter._predict_observation_data(features, untransform=False)
    return problem.recommendation(
        result,
        point,
        {
            experiment.signature_to_metric[name].name: means[name]
            for name in adapter.outcomes
        },
        space.check_membership(point),
        [
            (means[name] - shift) / scale if name in weights else outputs.means_dict[name]
            for name, scale, shift in zip(adapter.outcomes, scales, shifts, strict=True)
        ],
    )


def _fitted_adapter(client: Any, experiment: Experiment) -> TorchAdapter:
    """Return the client's own model if it has seen everything, or else fit one like it."""
    if experiment.lookup_data().df.empty:
        raise ValueError("The experiment has no data. Complete some trials first.")
    strategy = getattr(client, "_maybe_generation_strategy", None)
    nodes = [] if strategy is None else [strategy._curr, *strategy._nodes]
    specs = [spec for node in nodes for spec in node.generator_specs]
    spec = next(
        (s for s in specs if issubclass(s.generator_enum.adapter_class, TorchAdapter)), None
    )
    kind = Generators.BOTORCH_MODULAR if spec is None else spec.generator_enum
    keywords = {} if spec is None else copy.deepcopy(spec.generator_kwargs)
    fresh = kind(experiment=experiment, **{**keywords, "fit_on_init": False})
    data, space = fresh._process_and_transform_data(experiment)
    own = None if strategy is None else strategy.adapter
    if (
        isinstance(own, TorchAdapter)
        and own._last_experiment_data == data
        and (own._search_space, own._optimization_config)
        == (experiment.search_space, experiment.optimization_config)
    ):
        return own
    with torch.random.fork_rng():
        fresh._fit(search_space=space, experiment_data=data)
    return fresh


def _add_parameters(
    problem: Translation, adapter: TorchAdapter, space: Any
) -> dict[str, Callable[..., Any]]:
    """Find each parameter's columns by transforming values; return how to read them."""
    free = {
        n: p for n, p in space.parameters.items() if type(p) is not kinds.DerivedParameter
    }
    allowed = {name: _allowed(parameter) for name, parameter in free.items()}
    base = {
        n: p.lower if allowed[n] is None else p.cast(allowed[n][0]) for n, p in free.items()
    }

    def encode(name: str, values: Any) -> dict[str, Any]:
        features = [ObservationFeatures(base | {name: value}) for value in values]
        for transform in adapter.transforms.values():
            features = transform.transform_observation_features(features)
        return {
            column: np.array([f.parameters[column] for f in features], dtype=float)
            for column in adapter.parameters
            if column == name
            or (column.startswith(f"{name}_OH_PARAM") and column not in free)
        }

    readers, lines = {}, {}
    for name, parameter in free.items():
        values = allowed[name]
        if type(parameter) is kinds.RangeParameter:
            readers[name], lines[name] = _add_range(problem, parameter, values, encode)
            continue
        table = encode(name, values)
        if len(table) == 1:
            problem.levels(*next(iter(table.items())))
        elif table:
            problem.table(list(table), np.stack(list(table.values()), -1))
        readers[name] = _nearest(parameter, values, table)
        if parameter.is_numeric and len(values) == 1:
            lines[name] = 0.0, values[0]
        elif parameter.is_numeric and np.array_equal(table.get(name, []), values):
            lines[name] = 1.0, 0.0
    for constraint in space.parameter_constraints:
        terms = [
            (n, c, lines.get(n))
            for n, c in getattr(constraint, "constraint_dict", {}).items()
        ]
        known = [(n, c, line) for n, c, line in terms if line is not None]
        if type(constraint) is not ParameterConstraint or len(known) < len(terms):
            raise refusal(
                str(constraint),
                constraint,
                "It must be linear, on linearly scaled numbers.",
            )
        problem.linear(
            [(name, c * slope) for name, c, (slope, _) in known if slope],
            "=" if constraint.is_equality else "<=",
            constraint.bound - sum(c * start for _, c, (_, start) in known),
        )
    return readers


def _allowed(parameter: Any) -> Any:
    """Return a parameter's values, or `None` for a whole interval."""
    kind, name = type(parameter), f"The parameter {parameter.name!r}"
    if kind not in (kinds.FixedParameter, kinds.ChoiceParameter, kinds.RangeParameter):
        raise refusal(name, parameter, "Use a range, a choice or a fixed value.")
    if kind is kinds.FixedParameter:
        return [parameter.value]
    if parameter.is_disabled:
        return [parameter.default_value]
    if parameter.is_fidelity or getattr(parameter, "is_task", False):
        return [parameter.target_value]
    if kind is kinds.ChoiceParameter:
        return parameter.values
    digits = 0 if parameter.parameter_type is kinds.ParameterType.INT else parameter.digits
    if digits is None:
        return None
    first, last = (round(end * 10**digits) for end in (parameter.lower, parameter.upper))
    if last - first > 10 * MAX_ROWS:
        raise refusal(
            name, parameter, f"It has over {10 * MAX_ROWS:,} values. Make it a float."
        )
    return np.arange(first, last + 1) / 10**digits


def _add_range(
    problem: Translation, parameter: Any, values: Any, encode: Callable[..., Any]
) -> tuple[Callable[..., Any], tuple[float, float] | None]:
    """Return a reader, and the value as `slope * column + start` if it is that."""
    name, lower, upper = parameter.name, parameter.lower, parameter.upper
    probes = np.array([parameter.cast(x) for x in np.linspace(lower, upper, 5).tolist()])
    seen = encode(name, probes.tolist()).get(name, np.full(len(probes), np.nan))
    for forward in _SCALES:
        with np.errstate(all="ignore"):
            scaled = forward(probes)
            slope = (scaled[-1] - scaled[0]) / (seen[-1] - seen[0])
            start = scaled[0] - slope * seen[0]
            if np.allclose(slope * seen + start, scaled, 1e-12, 1e-9 * np.ptp(scaled)):
                break
    else:
        raise refusal(
            f"The parameter {name!r}", parameter, "Keep it on a linear, log or logit scale."
        )
    line = (slope, start) if forward is np.array else None
    if values is not None:
        problem.levels(
            name, levels := (forward(np.array(values, dtype=float)) - start) / slope
        )
        return _nearest(parameter, values, {name: levels}), line
    problem.interval(name, seen[0], seen[-1])
    inverse = _SCALES[forward]
    return lambda x: float(np.clip(inverse(slope * x[name] + start), lower, upper)), line


def _nearest(parameter: Any, values: Any, table: dict[str, Any]) -> Callable[..., Any]:
    def read(columns: dict[str, float]) -> Any:
        distances = sum(abs(codes - columns[name]) for name, codes in table.items())
        return parameter.cast(values[int(np.argmin(distances))])

    return read


def _output_units(adapter: TorchAdapter, config: OptimizationConfig) -> tuple[Any, Any]:
    """Return the scales and shifts from the objective's outputs to the user's units."""
    names, rows = adapter.outcomes, []
    for mean in (0.0, 1.0, -2.0):
        data = ObservationData(
            list(names), np.full(len(names), mean), np.eye(len(names)) * (1 + mean**2)
        )
        for transform in reversed(adapter.transforms.values()):
            (data,) = transform._untransform_observation_data([data])
        rows.append(np.array([data.means_dict[name] for name in names]))
    shifts, scales = rows[0], rows[1] - rows[0]
    is_affine = np.isclose(rows[2], shifts - 2 * scales, 1e-12, 1e-9 * abs(scales))
    for name in config.objective.metric_signatures:
        if name not in names:
            raise ValueError(f"The experiment has no data for {name!r}.")
        if not is_affine[names.index(name)]:
            raise refusal(
                f"The objective's metric {name!r} under the transforms "
                f"{list(adapter.transforms)}",
                config.objective,
                "They must only scale and shift it.",
            )
    return scales, shifts

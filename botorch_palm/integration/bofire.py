"""The best point of a BoFire strategy."""

from __future__ import annotations

import copy
import itertools
import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_palm._conversion.lock import using_gpytorch
from botorch_palm._conversion.outputs import is_logarithm, links
from botorch_palm.integration._recommendation import Recommendation
from botorch_palm.integration._translation import (
    MAX_ROWS,
    Translation,
    needs_extra,
    refusal,
    several_objectives,
)

with needs_extra("bofire"):
    import pandas as pd
    from bofire.data_models.acquisition_functions.api import qLogEI
    from bofire.data_models.constraints import api as constraints
    from bofire.data_models.features import api as features
    from bofire.data_models.objectives import api as objectives
    from bofire.strategies.predictives import sobo
    from bofire.strategies.predictives.botorch import BotorchStrategy

__all__ = ["best_point"]

_CONTINUOUS = (
    features.ContinuousInput,
    features.ContinuousDescriptorInput,
    features.ContinuousMolecularInput,
)
_CATEGORICAL = (
    features.CategoricalInput,
    features.CategoricalDescriptorInput,
    features.CategoricalMolecularInput,
    features.CategoricalTaskInput,
)
_DIRECTIONS = {objectives.MaximizeObjective: True, objectives.MinimizeObjective: False}
_LIMITS = (
    objectives.MaximizeSigmoidObjective,
    objectives.MovingMaximizeSigmoidObjective,
    objectives.MinimizeSigmoidObjective,
    objectives.TargetObjective,
)
_WEIGHTED = (
    sobo.AdditiveSoboStrategy,
    sobo.MultiplicativeSoboStrategy,
    sobo.MultiplicativeAdditiveSoboStrategy,
    sobo.CustomSoboStrategy,
)
# BoFire counts an input as used above 1e-5, and a constraint as met within 1e-6.
_USED, _BAND = 1.0001e-5, 5e-7


def best_point(strategy: BotorchStrategy, **options: Any) -> Recommendation:
    """Return the proved best point of the strategy's surrogates, given all its experiments.

    Beside another objective, a sigmoid or target objective is a limit on the predicted
    mean, at its turning point. Where BoFire itself maximises it, so does this.

    Args:
        strategy: A strategy on BoTorch models. Its experiments and models stay as they are.
        options: Limits, tolerances, `progress`, `risk_aversion` and `confidence`, as for
            `optimize_posterior_mean_global`.
    """
    if not isinstance(strategy, BotorchStrategy):
        raise TypeError(
            f"Expected a BoFire strategy on BoTorch models, not {type(strategy).__name__}."
        )
    if strategy.experiments is None or not strategy.has_sufficient_experiments():
        raise ValueError("The strategy has too few experiments. Call tell first.")
    domain = strategy.domain
    problem = Translation(domain.inputs.get_keys(), options)
    _add_objective(problem, strategy)
    values = {feature.key: _add_input(problem, feature) for feature in domain.inputs.get()}
    _add_exclusions(problem, domain, values)
    for constraint in domain.constraints:
        _add_constraint(problem, constraint)

    strategy = _up_to_date(strategy)
    columns, result = problem.solve(strategy.model, _gains(strategy))
    point = {}
    for feature in domain.inputs.get():
        x = columns[feature.key]
        if (
            getattr(feature, "allow_zero", False)
            and not feature.lower_bound <= x <= feature.upper_bound
        ):
            x = min(0.0, *feature.bounds, key=lambda end: abs(end - x))
        point[feature.key] = (
            feature.categories[int(x)] if type(feature) in _CATEGORICAL else x
        )
    frame = pd.DataFrame([point])
    predicted = strategy.predict(frame)
    means = {key: predicted[f"{key}_pred"].item() for key in domain.outputs.get_keys()}
    return problem.recommendation(result, point, means, domain.is_fulfilled(frame).all())


def _gains(strategy: Any) -> Tensor:
    """BoFire predicts with noise, which multiplies a log output's mean by a constant."""
    gains = []
    for key in strategy.domain.outputs.get_keys():
        (surrogate,) = (
            s for s in strategy.surrogates.surrogates if key in s.outputs.get_keys()
        )
        gains.append(1.0)
        if any(
            map(is_logarithm, links(getattr(surrogate.model, "outcome_transform", None)))
        ):
            x = strategy.domain.inputs.transform(
                strategy.experiments[:1], strategy.input_preprocessing_specs
            )
            with using_gpytorch():
                noisy, latent = (
                    surrogate.model.posterior(
                        torch.tensor(x.to_numpy(float)), observation_noise=noise
                    ).mean
                    for noise in (True, False)
                )
            gains[-1] = float(noisy / latent)
    return torch.tensor(gains, dtype=torch.float64)


def _up_to_date(strategy: Any) -> Any:
    """Fit a copy, if some experiments were told without retraining."""
    if strategy.is_fitted and all(
        _has_seen(s, strategy) for s in strategy.surrogates.surrogates
    ):
        return strategy
    fresh = copy.copy(strategy)
    fresh.surrogate_specs = copy.deepcopy(strategy.surrogate_specs)
    with torch.random.fork_rng():
        fresh.fit()
    return fresh


def _has_seen(surrogate: Any, strategy: Any) -> bool:
    model, (key,) = surrogate.model, surrogate.outputs.get_keys()
    if not hasattr(model, "train_targets"):
        return True
    told = surrogate.outputs.preprocess_experiments_one_valid_output(
        key, strategy.experiments
    )
    targets = model.train_targets.reshape(-1, model.train_targets.shape[-1])[0, :, None]
    if hasattr(model, "outcome_transform"):
        targets = model.outcome_transform.untransform(targets)[0]
    measured = torch.tensor(told[key].to_numpy(float))
    return len(measured) == targets.numel() and torch.allclose(
        measured, targets.flatten().double(), 1e-9
    )


def _add_objective(problem: Translation, strategy: Any) -> None:
    outputs = list(strategy.domain.outputs.get())
    for output in outputs:
        name = f"The output {output.key!r}"
        known = (*_DIRECTIONS, *_LIMITS, objectives.CloseToTargetObjective)
        if type(output) is not features.ContinuousOutput:
            raise refusal(name, output, "Use a ContinuousOutput.")
        if output.objective is not None and type(output.objective) not in known:
            raise refusal(
                f"The objective of {output.key!r}",
                output.objective,
                "Maximise, minimise or aim at a target.",
            )
    goals = [
        output
        for output in outputs
        if output.objective and type(output.objective) not in _LIMITS
    ]
    if type(strategy) not in (sobo.SoboStrategy, *_WEIGHTED):
        if len(goals) > 1:
            raise several_objectives(
                "Weigh them in an AdditiveSoboStrategy, or limit all but one with sigmoid "
                "objectives."
            )
        raise refusal(
            "The strategy", strategy, "Use one of the single-objective (Sobo) strategies."
        )

    # An acquisition function that takes constraints keeps them out of the objective.
    reader = copy.copy(strategy)
    reader.acquisition_function = qLogEI()
    objective, limits, _ = reader._get_objective_and_constraints()
    basis = torch.eye(len(outputs), dtype=torch.float64)
    for limit in limits or ():
        start = limit(0 * basis[0])
        problem.limit((limit(basis) - start).round().tolist(), -float(start))
    is_alone = type(strategy) is sobo.SoboStrategy or (
        type(strategy) is sobo.AdditiveSoboStrategy and strategy.use_output_constraints
    )
    if is_alone and len(goals) == 1 and type(goals[0].objective) in _DIRECTIONS:
        problem.weigh(
            basis[outputs.index(goals[0])].tolist(),
            0.0,
            _DIRECTIONS[type(goals[0].objective)],
        )
    else:
        problem.maximize(
            objective, len(outputs), f"The objective of this {type(strategy).__name__}"
        )


def _add_input(problem: Translation, feature: Any) -> dict[Any, float] | None:
    """Return the code of each allowed value, unless the input is continuous."""
    key, kind = feature.key, type(feature)
    if kind in _CATEGORICAL:
        codes = {
            label: feature.categories.index(label)
            for label in feature.get_allowed_categories()
        }
    elif kind is features.DiscreteInput:
        codes = {value: value for value in feature.values}
    elif kind not in _CONTINUOUS:
        raise refusal(
            f"The input {key!r}", feature, "Use continuous, discrete or categorical inputs."
        )
    elif feature.stepsize is not None:
        codes = {
            value: value
            for value in [0.0] * feature.allow_zero + feature._get_allowed_steps()
        }
    else:
        lower, upper = feature.bounds
        problem.interval(key, lower, upper)
        if feature.allow_zero and lower != upper:
            problem.interval(key, min(lower, 0), max(upper, 0))
            problem.at_least_zero(
                lambda x: (-x[key].abs()).maximum((x[key] - lower).minimum(upper - x[key]))
            )
        return None
    problem.levels(key, list(codes.values()))
    return codes


def _add_exclusions(problem: Translation, domain: Any, values: dict[str, Any]) -> None:
    """List the combinations that BoFire's own test allows."""
    rules = [
        c for c in domain.constraints if type(c) is constraints.CategoricalExcludeConstraint
    ]
    keys = sorted({key for rule in rules for key in rule.features})
    if not rules:
        return
    if (
        not all(values[key] for key in keys)
        or math.prod(len(values[key]) for key in keys) > MAX_ROWS
    ):
        raise refusal(
            f"The constraint on {keys}",
            rules[0],
            f"Its inputs must have at most {MAX_ROWS:,} combinations.",
        )
    table = pd.DataFrame(itertools.product(*(values[key] for key in keys)), columns=keys)
    for rule in rules:
        table = table[rule.is_fulfilled(table)]
    problem.table(keys, pd.DataFrame({key: table[key].map(values[key]) for key in keys}))


def _add_constraint(problem: Translation, constraint: Any) -> None:
    kind = type(constraint)
    name = f"The constraint on {getattr(constraint, 'features', 'the inputs')}"
    is_equality = isinstance(constraint, constraints.EqualityConstraint)
    if kind in (
        constraints.LinearEqualityConstraint,
        constraints.LinearInequalityConstraint,
    ):
        terms = zip(constraint.features, constraint.coefficients, strict=True)
        problem.linear(terms, "=" if is_equality else "<=", constraint.rhs)
    elif kind is constraints.NChooseKConstraint:
        if constraint.none_also_valid and constraint.min_count > 1:
            raise refusal(
                name, constraint, "With none_also_valid, min_count must be at most 1."
            )
        least = 0 if constraint.none_also_valid else constraint.min_count
        problem.few(dict.fromkeys(constraint.features, _USED), least, constraint.max_count)
    elif kind in _FORMULAS:
        if isinstance(getattr(constraint, "expression", None), str):
            raise refusal(
                name, constraint, "Give its expression as a function of torch tensors."
            )
        excess = partial(_FORMULAS[kind], constraint)
        problem.at_least_zero(lambda x: _BAND * is_equality - excess(x))
        if is_equality:
            problem.at_least_zero(lambda x: _BAND + excess(x))
    # One point meets an interpoint equality, and the exclusions are in a table.
    elif kind not in (
        constraints.InterpointEqualityConstraint,
        constraints.CategoricalExcludeConstraint,
    ):
        raise refusal(
            name, constraint, "Use linear, product, nonlinear or NChooseK constraints."
        )


def _product(constraint: Any, x: dict[str, Tensor]) -> Tensor:
    powers = [
        x[key] ** p
        for key, p in zip(constraint.features, constraint.exponents, strict=True)
    ]
    return constraint.sign * torch.stack(powers).prod() - constraint.rhs


def _expression(constraint: Any, x: dict[str, Tensor]) -> Tensor:
    return constraint.expression(**{key: value[None] for key, value in x.items()})


_FORMULAS = {
    constraints.ProductInequalityConstraint: _product,
    constraints.ProductEqualityConstraint: _product,
    constraints.NonlinearInequalityConstraint: _expression,
    constraints.NonlinearEqualityConstraint: _expression,
}

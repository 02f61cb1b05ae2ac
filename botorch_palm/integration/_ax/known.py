"""The classes and options of Ax that are translated, and those that are refused."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ax.adapter.base import Adapter
from ax.adapter.torch import TorchAdapter
from ax.adapter.transfer_learning.adapter import TransferLearningAdapter
from ax.adapter.transforms.add_execution_viability import AddExecutionViability
from ax.adapter.transforms.base import Transform
from ax.adapter.transforms.bilog_y import BilogY
from ax.adapter.transforms.cast import Cast
from ax.adapter.transforms.choice_encode import (
    ChoiceToNumericChoice,
    OrderedChoiceToIntegerRange,
)
from ax.adapter.transforms.derelativize import Derelativize
from ax.adapter.transforms.fill_missing_parameters import FillMissingParameters
from ax.adapter.transforms.fixed_to_tunable import FixedToTunable
from ax.adapter.transforms.int_range_to_choice import IntRangeToChoice
from ax.adapter.transforms.int_to_float import IntToFloat
from ax.adapter.transforms.log import Log
from ax.adapter.transforms.log_y import LogY
from ax.adapter.transforms.logit import Logit
from ax.adapter.transforms.map_key_to_float import MapKeyToFloat
from ax.adapter.transforms.merge_repeated_measurements import MergeRepeatedMeasurements
from ax.adapter.transforms.metadata_to_task import MetadataToTask
from ax.adapter.transforms.objective_as_constraint import ObjectiveAsConstraint
from ax.adapter.transforms.one_hot import OneHot
from ax.adapter.transforms.power_transform_y import PowerTransformY
from ax.adapter.transforms.relativize import (
    Relativize,
    RelativizeWithConstantControl,
    SelectiveRelativizeWithConstantControl,
)
from ax.adapter.transforms.remove_fixed import RemoveFixed
from ax.adapter.transforms.standardize_y import StandardizeY
from ax.adapter.transforms.stratified_standardize_y import StratifiedStandardizeY
from ax.adapter.transforms.task_encode import TaskChoiceToIntTaskChoice
from ax.adapter.transforms.time_as_feature import TimeAsFeature
from ax.adapter.transforms.transform_to_new_sq import TransformToNewSQ
from ax.adapter.transforms.trial_as_task import TrialAsTask
from ax.adapter.transforms.unit_x import UnitX
from ax.adapter.transforms.winsorize import Winsorize
from ax.core import objective, optimization_config, outcome_constraint, parameter
from ax.core.parameter_constraint import ParameterConstraint
from ax.core.search_space import SearchSpace
from ax.generators.base import Generator
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax.generators.torch.botorch_modular.surrogate import Surrogate
from botorch.exceptions import UnsupportedError

from botorch_palm.integration._allow_list import AllowList, refusal

SPACES = AllowList(
    SearchSpace, [SearchSpace], ["HierarchicalSearchSpace"], "Use a SearchSpace."
)
PARAMETERS = AllowList(
    parameter.Parameter,
    [
        parameter.RangeParameter,
        parameter.ChoiceParameter,
        parameter.FixedParameter,
        parameter.DerivedParameter,
    ],
    advice="Use a range, a choice or a fixed value.",
)
PARAMETER_CONSTRAINTS = AllowList(
    ParameterConstraint, [ParameterConstraint], advice="Use a ParameterConstraint."
)
CONFIGS = AllowList(
    optimization_config.OptimizationConfig,
    [
        optimization_config.OptimizationConfig,
        optimization_config.MultiObjectiveOptimizationConfig,
    ],
    ["PreferenceOptimizationConfig"],
    "Use an OptimizationConfig.",
)
OBJECTIVES = AllowList(
    objective.Objective,
    [objective.Objective, objective.ScalarizedObjective, objective.MultiObjective],
    advice="Use an Objective.",
)
OUTCOME_CONSTRAINTS = AllowList(
    outcome_constraint.OutcomeConstraint,
    [
        outcome_constraint.OutcomeConstraint,
        outcome_constraint.ScalarizedOutcomeConstraint,
        outcome_constraint.ObjectiveThreshold,
    ],
    advice="Use an OutcomeConstraint.",
)

_USE_A_GP = "Use a Gaussian process, as Generators.BOTORCH_MODULAR does."
ADAPTERS = AllowList(
    Adapter,
    [TorchAdapter, TransferLearningAdapter],
    ["DiscreteAdapter", "PairwiseAdapter", "RandomAdapter"],
    _USE_A_GP,
)
GENERATORS = AllowList(
    Generator,
    [BoTorchGenerator],
    [
        *("TorchGenerator", "RandomForest", "DiscreteGenerator", "FullFactorialGenerator"),
        *("ThompsonSampler", "EmpiricalBayesThompsonSampler", "EBAshr", "RandomGenerator"),
        *("SobolGenerator", "UniformGenerator", "InSampleUniformGenerator"),
    ],
    _USE_A_GP,
)
SURROGATES = AllowList(Surrogate, [Surrogate], advice="Configure it with a SurrogateSpec.")

# These encode each parameter by itself, or add columns that no parameter changes.
_OF_PARAMETERS = (
    *(Cast, FillMissingParameters, RemoveFixed, FixedToTunable, Log, Logit, UnitX),
    *(ChoiceToNumericChoice, OrderedChoiceToIntegerRange, TaskChoiceToIntTaskChoice),
    *(OneHot, IntToFloat, IntRangeToChoice),
    *(MapKeyToFloat, MetadataToTask, TimeAsFeature, TrialAsTask),
)
# These change the training data or the configuration, and are not undone in a prediction.
_OF_TRAINING = (
    *(Transform, Winsorize, MergeRepeatedMeasurements, Derelativize),
    *(AddExecutionViability, ObjectiveAsConstraint),
)
# These scale and shift each metric.
AFFINE_TRANSFORMS = (
    *(StandardizeY, StratifiedStandardizeY, TransformToNewSQ, Relativize),
    *(RelativizeWithConstantControl, SelectiveRelativizeWithConstantControl),
)
TRANSFORMS = AllowList(
    Transform,
    [*_OF_PARAMETERS, *_OF_TRAINING, *AFFINE_TRANSFORMS, BilogY, LogY, PowerTransformY],
    ["IVW", "MetricsAsTask", "SearchSpaceToChoice"],
    "Leave it out of the generator's transforms.",
)

# The keywords of a `GeneratorSpec`. Ax itself reads those that shape the model. Those that
# steer the choice of the next trial have no bearing on the best point.
OPTIONS = {
    *("experiment", "data", "generator", "search_space", "optimization_config"),
    *("transforms", "transform_configs", "data_loader_config", "expand_model_space"),
    *("fit_tracking_metrics", "fit_on_init", "torch_device", "silently_filter_kwargs"),
    *("surrogate", "surrogate_spec", "refit_on_cv", "warm_start_refit"),
    *("acquisition_class", "acquisition_options", "botorch_acqf_class", "use_p_feasible"),
    *("botorch_acqf_options", "botorch_acqf_classes_with_options", "n", "fixed_features"),
    *("pending_observations", "model_gen_options", "default_model_gen_options"),
}
# Keywords that Ax hands on to BoTorch, and that change the problem behind its back.
_RESTATEMENTS = {
    *("objective", "posterior_transform", "constraints", "post_processing_func"),
    *("inequality_constraints", "equality_constraints", "nonlinear_inequality_constraints"),
    *("fixed_features", "fixed_features_list"),
}


def check_experiment(experiment: Any) -> None:
    """Refuse a search space or an optimization config with a part that is not known."""
    space, config = experiment.search_space, experiment.optimization_config
    if config is None:
        raise ValueError(
            "The experiment has no objective. Call configure_optimization first."
        )
    if space.is_hierarchical:
        raise refusal(
            "The hierarchical search space", space, "Give each branch an experiment."
        )
    SPACES.check(space, "The search space")
    for name, each in space.parameters.items():
        PARAMETERS.check(each, f"The parameter {name!r}")
    for constraint in space.parameter_constraints:
        PARAMETER_CONSTRAINTS.check(constraint, str(constraint))
    CONFIGS.check(config, "The optimization config")
    OBJECTIVES.check(config.objective, f"The objective {config.objective.expression!r}")
    for constraint in config.all_constraints:
        OUTCOME_CONSTRAINTS.check(constraint, f"The constraint {constraint.expression!r}")


def check_spec(spec: Any, experiment: Any) -> None:
    """Refuse a `GeneratorSpec` with an unknown model, or with a problem of its own."""
    what = f"The generator {spec.generator_key!r}"
    GENERATORS.check(spec.generator_enum.generator_class, what)
    ADAPTERS.check(spec.generator_enum.adapter_class, f"{what}'s adapter")
    for name, value in [*spec.generator_kwargs.items(), *spec.generator_gen_kwargs.items()]:
        if name not in OPTIONS:
            raise UnsupportedError(f"{what} has the unknown option {name!r}.")
        restated = [key for key in _keys(value) if key in _RESTATEMENTS]
        if name in ("search_space", "optimization_config"):
            restated = [] if value in (None, getattr(experiment, name)) else [name]
        if restated and name not in ("transform_configs", "pending_observations"):
            raise UnsupportedError(
                f"{what} has the option {restated[0]!r}, which cannot be translated. State "
                "the problem in the experiment's search space and optimization config."
            )


def check_adapter(adapter: Any) -> None:
    """Refuse a fitted adapter with a surrogate or a transform that is not known."""
    SURROGATES.check(adapter.generator.surrogate, "The surrogate")
    for transform in adapter.transforms.values():
        TRANSFORMS.check(transform, "The transform")


def _keys(options: Any) -> Iterator[Any]:
    """Yield the keys that are set, at any depth."""
    if isinstance(options, Mapping):
        yield from (key for key, value in options.items() if value is not None)
        options = list(options.values())
    if isinstance(options, list | tuple):
        for value in options:
            yield from _keys(value)

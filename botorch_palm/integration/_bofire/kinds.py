"""Which of BoFire's classes are translated, and which are refused.

Kernels, priors, scalers, encodings, engineered features and outlier detectors act only
through the fitted model, whose parts the conversion translates or refuses in its turn.
"""

from __future__ import annotations

from typing import Any

from bofire.data_models.acquisition_functions import api as acquisitions
from bofire.data_models.constraints import api as constraints
from bofire.data_models.constraints.condition import Condition
from bofire.data_models.features import api as features
from bofire.data_models.objectives import api as objectives
from bofire.data_models.strategies.predictives import acqf_optimization as optimizers
from bofire.data_models.surrogates import api as surrogates
from bofire.strategies import api as strategies

from botorch_palm.integration._allow_list import AllowList, refusal

# These say where an outcome should go, and those which values of it are acceptable.
DIRECTIONS = {objectives.MaximizeObjective: True, objectives.MinimizeObjective: False}
SIGMOIDS = (
    objectives.MaximizeSigmoidObjective,
    objectives.MovingMaximizeSigmoidObjective,
    objectives.MinimizeSigmoidObjective,
    objectives.TargetObjective,
)
SEVERAL_OBJECTIVES = (
    "Weigh them in an AdditiveSoboStrategy, or limit all but one with sigmoid objectives."
)

STRATEGIES = AllowList(
    strategies.Strategy,
    translated=(
        strategies.SoboStrategy,
        strategies.AdditiveSoboStrategy,
        strategies.MultiplicativeSoboStrategy,
        strategies.MultiplicativeAdditiveSoboStrategy,
        strategies.CustomSoboStrategy,
        strategies.MoboStrategy,
        strategies.QparegoStrategy,
    ),
    refused=(
        *("ActiveLearningStrategy", "EntingStrategy"),
        *("MultiFidelityVarianceBasedStrategy", "MultiFidelityHVKGStrategy"),
        *("RandomStrategy", "DoEStrategy", "FactorialStrategy", "ShortestPathStrategy"),
        *("FractionalFactorialStrategy", "LLMStrategy", "StepwiseStrategy"),
    ),
    advice="Tell its experiments to a Sobo strategy, or to a MoboStrategy.",
)
INPUTS = AllowList(
    features.Input,
    translated=(
        features.ContinuousInput,
        features.ContinuousDescriptorInput,
        features.ContinuousMolecularInput,
        features.ContinuousTaskInput,
        features.DiscreteInput,
        features.CategoricalInput,
        features.CategoricalDescriptorInput,
        features.CategoricalMolecularInput,
        features.CategoricalTaskInput,
    ),
    advice="Use continuous, discrete or categorical inputs.",
)
OUTPUTS = AllowList(
    features.Output,
    translated=(features.ContinuousOutput,),
    refused=("CategoricalOutput",),
    advice="Use a ContinuousOutput.",
)
OBJECTIVES = AllowList(
    objectives.Objective,
    translated=(*DIRECTIONS, *SIGMOIDS, objectives.CloseToTargetObjective),
    refused=(
        *("IncreasingDesirabilityObjective", "DecreasingDesirabilityObjective"),
        *("PeakDesirabilityObjective", "InRangeDesirability"),
        *("ConstrainedCategoricalObjective", "IdentityObjective"),
    ),
    advice="Maximise, minimise or aim at a target.",
)
CONSTRAINTS = AllowList(
    constraints.Constraint,
    translated=(
        constraints.LinearEqualityConstraint,
        constraints.LinearInequalityConstraint,
        constraints.ProductEqualityConstraint,
        constraints.ProductInequalityConstraint,
        constraints.NonlinearEqualityConstraint,
        constraints.NonlinearInequalityConstraint,
        constraints.NChooseKConstraint,
        constraints.CategoricalExcludeConstraint,
        constraints.InterpointEqualityConstraint,
    ),
    advice="Use linear, product, nonlinear, NChooseK or exclusion constraints.",
)
CONDITIONS = AllowList(
    Condition,
    translated=(constraints.SelectionCondition, constraints.ThresholdCondition),
    refused=("NonZeroCondition",),
    advice="Use a selection or a threshold.",
)
SURROGATES = AllowList(
    surrogates.Surrogate,
    translated=(
        surrogates.SingleTaskGPSurrogate,
        surrogates.MixedSingleTaskGPSurrogate,
        surrogates.MultiTaskGPSurrogate,
        surrogates.TanimotoGPSurrogate,
        surrogates.FullyBayesianSingleTaskGPSurrogate,
        surrogates.AdditiveMapSaasSingleTaskGPSurrogate,
        surrogates.EnsembleMapSaasSingleTaskGPSurrogate,
        surrogates.LinearSurrogate,
        surrogates.PolynomialSurrogate,
        surrogates.LinearDeterministicSurrogate,
        surrogates.CategoricalDeterministicSurrogate,
        surrogates.EmpiricalSurrogate,
    ),
    refused=(
        *("RandomForestSurrogate", "RegressionMLPEnsemble", "ClassificationMLPEnsemble"),
        # A strategy does not take these.
        *("RobustSingleTaskGPSurrogate", "SingleTaskIBNNSurrogate", "PairwiseGPSurrogate"),
    ),
    advice="Use a GP or a deterministic surrogate.",
)
# The last three kinds choose the next experiment, and leave the best point where it is.
ACQUISITIONS = AllowList(
    acquisitions.AcquisitionFunction,
    translated=(
        *(acquisitions.qEI, acquisitions.qLogEI, acquisitions.qNEI, acquisitions.qLogNEI),
        *(acquisitions.qPI, acquisitions.qLogPF, acquisitions.qSR, acquisitions.qUCB),
        *(acquisitions.qEHVI, acquisitions.qLogEHVI, acquisitions.qNEHVI),
        *(acquisitions.qLogNEHVI, acquisitions.pTS),
    ),
    refused=(
        *("qMFHVKG", "qNegIntPosVar"),
        *("SingleObjectiveAcquisitionFunction", "MultiObjectiveAcquisitionFunction"),
    ),
    advice="Use one that seeks the optimum, such as qLogNEI or qLogNEHVI.",
)
OPTIMIZERS = AllowList(
    optimizers.AcquisitionOptimizer,
    translated=(optimizers.BotorchOptimizer, optimizers.GeneticAlgorithmOptimizer),
)
LOCAL_SEARCHES = AllowList(optimizers.LocalSearchConfig, translated=(optimizers.LSRBO,))


def check(strategy: Any) -> None:
    """Refuse the first part of a strategy that is of a class that is not translated."""
    if not isinstance(strategy, strategies.Strategy):
        raise TypeError(f"Expected a BoFire strategy, not {type(strategy).__name__}.")
    _check_domain(strategy.domain)
    STRATEGIES.check(strategy, "The strategy")
    ACQUISITIONS.check(strategy.acquisition_function, "The acquisition function")
    optimizer = strategy._data_model.acquisition_optimizer
    OPTIMIZERS.check(optimizer, "The acquisition optimizer")
    if (local_search := getattr(optimizer, "local_search_config", None)) is not None:
        LOCAL_SEARCHES.check(local_search, "The local search")
    for spec in strategy.surrogate_specs.surrogates:
        # One that the user has registered is judged by its model alone.
        if type(spec).__module__.startswith("bofire."):
            SURROGATES.check(spec, f"The surrogate of {spec.outputs.get_keys()[0]!r}")


def goals(strategy: Any) -> list[Any]:
    """Return the outputs that have an objective other than a sigmoid."""
    return [
        output
        for output in strategy.domain.outputs.get()
        if output.objective is not None and type(output.objective) not in SIGMOIDS
    ]


def keeps_goals_apart(strategy: Any) -> bool:
    """Whether each goal is an objective of its own, since nothing combines them."""
    return type(strategy) in (
        strategies.SoboStrategy,
        strategies.MoboStrategy,
        strategies.QparegoStrategy,
    )


def _check_domain(domain: Any) -> None:
    for feature in domain.inputs:
        INPUTS.check(feature, f"The input {feature.key!r}")
    for output in domain.outputs:
        OUTPUTS.check(output, f"The output {output.key!r}")
        if output.objective is not None:
            OBJECTIVES.check(output.objective, f"The objective of {output.key!r}")
    for constraint in domain.constraints:
        name = f"constraint on {constraint.features}"
        CONSTRAINTS.check(constraint, f"The {name}")
        for condition in getattr(constraint, "conditions", ()):
            CONDITIONS.check(condition, f"A condition of the {name}")
        if getattr(constraint, "none_also_valid", False) and constraint.min_count > 1:
            raise refusal(
                f"The {name}", constraint, "With none_also_valid, min_count must be 0 or 1."
            )

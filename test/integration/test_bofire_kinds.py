"""Every class and setting of BoFire is translated, refused, or known not to matter."""

import pytest

pytest.importorskip("bofire", reason="needs the frameworks extra")

from bofire.data_models.base import BaseModel
from bofire.data_models.strategies import api as strategy_settings

from botorch_palm.integration._allow_list import AllowList
from botorch_palm.integration._bofire import kinds
from test.integration.checks import assert_complete, unlisted

PACKAGES = "bofire.data_models", "bofire.strategies"
# The packages of `bofire.data_models`, by what becomes of their classes.
FAMILIES = {
    "have allow-lists": "acquisition_functions constraints features objectives strategies "
    "surrogates",
    "hold the others": "dataframes domain",
    "act through the fitted model": "kernels molfeatures outlier_detection priors",
    "belong to refused strategies": "llm transforms",
}
SETTINGS = {
    "are translated": "acquisition_function additive_features allow_zero allowed bounds "
    "categories coefficients conditions domain exponent exponents expression features key "
    "logical_op max_count min_count none_also_valid objective operator rhs selection sign "
    "steepness stepsize target_value threshold tolerance tp type use_output_constraints "
    "values w dump ref_point",
    "act through the fitted model": "descriptors folds frequency_check frequency_hyperopt "
    "min_experiments_before_outlier_check molecule outlier_detection_specs seed "
    "surrogate_specs",
    "only choose the next experiments": "acquisition_optimizer convergence_criterion "
    "fidelities hessian_expression include_infeasible_exps_in_acqf_calc multiplicity "
    "jacobian_expression local_relative_bounds",
    "describe or validate": "context rtol unit",
}


def words(table):
    return {word for text in table.values() for word in text.split()}


def test_each_class_is_translated_or_refused():
    assert_complete(kinds, *PACKAGES)


def test_there_is_no_new_family_of_classes():
    names = unlisted(AllowList(BaseModel, ()), *PACKAGES)
    pending, families = [BaseModel], set()
    while pending:
        kind = pending.pop()
        pending += kind.__subclasses__()
        if kind.__name__ in names and kind.__module__.startswith("bofire.data_models."):
            families.add(kind.__module__.split(".")[2])
    assert families == words(FAMILIES)


def test_no_translated_class_has_a_new_setting():
    lists = (
        kinds.INPUTS,
        kinds.OUTPUTS,
        kinds.OBJECTIVES,
        kinds.CONSTRAINTS,
        kinds.CONDITIONS,
    )
    classes = [kind for allow_list in lists for kind in allow_list.translated]
    classes += [getattr(strategy_settings, k.__name__) for k in kinds.STRATEGIES.translated]
    assert {name for kind in classes for name in kind.model_fields} == words(SETTINGS)

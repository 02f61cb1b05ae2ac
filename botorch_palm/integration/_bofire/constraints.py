"""A domain's linear, nonlinear and NChooseK constraints."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import torch
from bofire.data_models.constraints import api as constraints
from bofire.data_models.features.api import NumericalInput
from torch import Tensor

from botorch_palm.integration._bofire.expression import evaluate
from botorch_palm.integration._translation import Translation

# BoFire counts an input as used above 1e-5, and an equality as met within 1e-6.
_USED, _BAND = 1.0001e-5, 5e-7


def add_constraints(translation: Translation, domain: Any) -> None:
    """The exclusions are part of the space, and one point meets an interpoint equality."""
    for rule in domain.constraints:
        is_equality = isinstance(rule, constraints.EqualityConstraint)
        if isinstance(rule, constraints.LinearConstraint):
            terms = zip(rule.features, rule.coefficients, strict=True)
            translation.linear(terms, "=" if is_equality else "<=", rule.rhs)
        elif isinstance(rule, constraints.NChooseKConstraint):
            least = 0 if rule.none_also_valid else rule.min_count
            translation.few(dict.fromkeys(rule.features, _USED), least, rule.max_count)
        elif isinstance(rule, constraints.ProductConstraint):
            band = _BAND * min(1, abs(rule.rhs) or 1)
            _add_formula(translation, partial(_product, rule), is_equality * band)
        elif isinstance(rule, constraints.NonlinearConstraint):
            keys = arguments(rule, domain.inputs.get_keys(NumericalInput))
            _add_formula(translation, partial(_expression, rule, keys), is_equality * _BAND)


def arguments(rule: Any, numerical: Iterable[str]) -> list[str]:
    """Return which of the numerical inputs a nonlinear constraint can read."""
    if isinstance(rule.expression, str):
        return list(numerical)
    takes = inspect.getfullargspec(rule.expression)
    return [key for key in numerical if takes.varkw or key in takes.args + takes.kwonlyargs]


def _add_formula(translation: Translation, excess: partial[Tensor], band: float) -> None:
    """Require `excess <= 0`, or `|excess| <= band` if there is a band."""
    translation.at_least_zero(lambda x: band - excess(x))
    if band:
        translation.at_least_zero(lambda x: band + excess(x))


def _product(rule: Any, x: Mapping[str, Tensor]) -> Tensor:
    powers = [x[key] ** p for key, p in zip(rule.features, rule.exponents, strict=True)]
    return rule.sign * torch.stack(powers).prod(0) - rule.rhs


def _expression(rule: Any, keys: list[str], x: Mapping[str, Tensor]) -> Tensor:
    # BoFire passes each input as a vector.
    inputs = {key: x[key][None] for key in keys}
    if isinstance(rule.expression, str):
        return evaluate(rule.expression, inputs)
    return rule.expression(**inputs)

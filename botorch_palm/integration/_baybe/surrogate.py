"""The surrogate of a BayBE campaign, found and fitted without changing the campaign."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from baybe import recommenders
from baybe.exceptions import NoRecommendersLeftError
from baybe.recommenders.meta.base import MetaRecommender
from baybe.recommenders.pure.bayesian.base import BayesianRecommender
from baybe.surrogates import CompositeSurrogate, GaussianProcessSurrogate
from baybe.surrogates.base import Surrogate

from botorch_palm._conversion.snapshot import snapshot
from botorch_palm.integration._allow_list import AllowList, refusal

SURROGATES = AllowList(
    Surrogate,
    [GaussianProcessSurrogate],
    [
        "BayesianLinearSurrogate",
        "BetaBernoulliMultiArmedBanditSurrogate",
        "CustomONNXSurrogate",
        "MeanPredictionSurrogate",
        "NGBoostSurrogate",
        "RandomForestSurrogate",
    ],
    "Use a GaussianProcessSurrogate.",
)


def fitted_recommender(campaign: Any) -> Any:
    """Return a copy of the recommender, whose surrogate has seen all the measurements.

    BayBE fits it again only if they have changed, so it is otherwise the user's model.
    """
    found = next(_with_surrogates(campaign.recommender, campaign), None)
    if found is None:
        raise refusal(
            "The recommender",
            campaign.recommender,
            "It offers no surrogate. Give the campaign a BotorchRecommender.",
        )
    recommender = copy.copy(found)
    surrogate = _copied(found._surrogate_model)
    recommender._surrogate_model = surrogate
    for part in _parts(surrogate, campaign.objective._modeled_quantity_names):
        SURROGATES.check(part, "The surrogate")
    recommender.get_surrogate(
        campaign.searchspace, campaign.objective, campaign.measurements
    )
    return recommender


def _with_surrogates(recommender: Any, campaign: Any) -> Iterator[Any]:
    """Yield the Bayesian recommenders within one, first that which BayBE would use now."""
    if isinstance(recommender, BayesianRecommender):
        yield recommender
    elif isinstance(recommender, recommenders.NaiveHybridSpaceRecommender):
        members = [recommender.cont_recommender, recommender.disc_recommender]
        for member in members[:: -1 if campaign.searchspace.continuous.is_empty else 1]:
            yield from _with_surrogates(member, campaign)
    elif isinstance(recommender, MetaRecommender):
        for member in _members(recommender, campaign):
            yield from _with_surrogates(member, campaign)


def _members(meta: Any, campaign: Any) -> Iterator[Any]:
    """Yield the current recommender, then the later ones, then the earlier ones."""
    # Selecting moves a meta recommender on.
    ahead = copy.copy(meta)
    if isinstance(meta, recommenders.StreamingSequentialMetaRecommender):
        meta._iterator, ahead._iterator = itertools.tee(meta._iterator)
    with suppress(NoRecommendersLeftError):
        yield ahead.select_recommender(
            None, campaign.searchspace, campaign.objective, campaign.measurements
        )
    if isinstance(meta, recommenders.TwoPhaseMetaRecommender):
        yield from (meta.recommender, meta.initial_recommender)
    elif isinstance(sequence := getattr(meta, "recommenders", None), Sequence):
        step = getattr(ahead, "_step", 0)
        yield from (*sequence[step:], *reversed(sequence[:step]))
    elif isinstance(meta, recommenders.StreamingSequentialMetaRecommender):
        # A stream may never end, and may compute its later members from later data.
        yield meta._last_recommender


def _parts(surrogate: Any, names: Sequence[str] | None) -> list[Any]:
    if type(surrogate) is not CompositeSurrogate:
        return [surrogate]
    return [surrogate[name] for name in names or ()]


def _copied(surrogate: Any) -> Any:
    """Copy all that a fit changes, but keep the models' cached solves."""
    kept: dict[int, Any] = {}
    for part in _parts(surrogate, getattr(surrogate, "_modeled_quantity_names", None)):
        SURROGATES.check(part, "The surrogate")
        kept[id(part._model)] = snapshot(part._model)
        kept |= {id(x): x for x in (part._searchspace, part._objective)}
    return copy.deepcopy(surrogate, kept)

"""How a `KernelSum` is pickled: as a versioned dict of plain numbers and tensors.

Format 1 held a `Mean` itself, under the key `_mean`, and so names private classes. Format 2
names none, unless the mean has a switch: that holds live GPyTorch and BoTorch objects, and
is stored as it is.
"""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import torch

from botorch_palm._problem.factor import Factor
from botorch_palm._problem.mean import Component, Mean, Ramp
from botorch_palm._problem.profiles import PROFILES, RationalQuadratic
from botorch_palm._problem.warping import (
    Affine,
    Kumaraswamy,
    Logarithm,
    Reversed,
    Step,
    Warping,
)

FORMAT = 2
State = dict[str, Any]

_STEPS: dict[str, Any] = {"affine": Affine, "log10": Logarithm, "kumaraswamy": Kumaraswamy}


def is_storable(mean: Mean) -> bool:
    """Say whether its kernels read the columns alone: no features, and no constants."""
    heights = (f.height for component in mean.components for f in component.factors)
    return not mean.features and all(height is None for height in heights)


def stored(mean: Mean) -> State:
    return {
        "format": FORMAT,
        "dim": mean.dim,
        "offset": mean.offset,
        "components": [_stored_component(component) for component in mean.components],
        "ramps": [(r.column, r.slope, _stored_warping(r.warping)) for r in mean.ramps],
        "scale": mean.scale,
        # An empty tensor has the dtype, and follows `torch.load`'s `map_location`.
        "like": torch.empty(0, dtype=mean.dtype, device=mean.device),
    }


def restored(state: State) -> Mean:
    if "_mean" in state:
        return state["_mean"]
    if state["format"] > FORMAT:
        raise ValueError(
            f"This KernelSum was stored in format {state['format']}, and this version of "
            f"botorch_palm reads up to {FORMAT}. Upgrade it."
        )
    return Mean(
        state["dim"],
        state["offset"],
        tuple(map(_component, state["components"])),
        tuple(Ramp(c, slope, _warping(steps)) for c, slope, steps in state["ramps"]),
        state["scale"],
        state["like"].dtype,
        state["like"].device,
    )


def _stored_component(component: Component) -> State:
    return {
        "weights": component.weights,
        "factors": [
            {
                "kernel": factor.profile.name,
                "alpha": getattr(factor.profile, "alpha", None),
                "columns": factor.columns,
                "centers": factor.centers,
                "lengthscale": factor.lengthscale,
            }
            for factor in component.factors
        ],
        "warpings": [(column, _stored_warping(w)) for column, w in component.warpings],
        "switches": component.switches,
        "lifts": component.lifts,
    }


def _component(state: State) -> Component:
    factors = tuple(
        Factor(
            PROFILES.get(factor["kernel"]) or RationalQuadratic.of(factor["alpha"]),
            factor["columns"],
            factor["centers"],
            factor["lengthscale"],
        )
        for factor in state["factors"]
    )
    warpings = tuple((column, _warping(steps)) for column, steps in state["warpings"])
    return Component(state["weights"], factors, state["switches"], warpings, state["lifts"])


def _stored_warping(warping: Warping) -> list[tuple[Any, ...]]:
    return [_stored_step(step) for step in warping.steps]


def _stored_step(step: Any) -> tuple[Any, ...]:
    if isinstance(step, Reversed):
        return "reversed", *_stored_step(step.step)
    (name,) = (name for name, kind in _STEPS.items() if type(step) is kind)
    return name, *astuple(step)


def _warping(steps: list[tuple[Any, ...]]) -> Warping:
    return Warping(tuple(_step(*step) for step in steps))


def _step(name: str, *numbers: Any) -> Step:
    return Reversed(_step(*numbers)) if name == "reversed" else _STEPS[name](*numbers)

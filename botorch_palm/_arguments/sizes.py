"""The most that a call may have of each thing that can grow."""

from __future__ import annotations

from botorch.exceptions import UnsupportedError

# Each limit, and what to do past it.
_LIMITS = {
    "columns": (20_000, "Leave out those that the model does not read."),
    "levels": (10_000_001, "Leave the column continuous, and round the answer."),
    "listed points": (10_000_000, "Search the list in parts."),
    "linear constraints": (10_000, "Drop those that the others imply."),
    "other constraints": (256, "Write several as one, with torch.minimum."),
    "operands in its constraints": (20_000, "Simplify them, or drop those not needed."),
    "outputs": (128, "Keep those in use, with model.subset_output."),
    "objectives": (12, "Weigh some together, or limit them with outcome_constraints."),
}


def check_size(what: str, count: int, where: str = "The call") -> None:
    limit, advice = _LIMITS[what]
    if count > limit:
        raise UnsupportedError(
            f"{where} has {count:,} {what}, and the limit is {limit:,}. {advice}"
        )

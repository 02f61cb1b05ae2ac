"""The rest of `optimize_acqf`'s arguments."""

from __future__ import annotations

import difflib
import inspect

from botorch.exceptions import UnsupportedError

from botorch_palm._records import DropInArguments

# After `fixed_features`, in the order of `optimize_acqf`'s signature.
_POSITIONAL = (
    "post_processing_func",
    "batch_initial_conditions",
    "return_best_only",
    "gen_candidates",
    "sequential",
    "acq_function_sequence",
)
# These only steer multistart's guess, so a proved optimum cannot depend on them.
_HARMLESS = {
    "batch_initial_conditions",
    "fixed_X_fantasies",
    "gen_candidates",
    "generator",
    "ic_generator",
    "max_batch_size",
    "retry_on_optimization_warning",
    "return_acq_values",
    "sequential",
    "unique",
}
# These would change the answer: the value that does not, and what to do instead.
_REFUSED: dict[str, tuple[object, str]] = {
    "q": (
        1,
        "Use q=1. For a batch, prove one point at a time and condition the model on each.",
    ),
    "post_processing_func": (None, "To round inputs, pass discrete_dims."),
    "return_best_only": (True, "Only the best point is proved."),
    "return_full_tree": (False, "There is no one-shot tree here."),
    "acq_function_sequence": (None, "Optimise one function at a time."),
}


def check_drop_in(arguments: DropInArguments) -> None:
    """Raise for an argument that is unknown, or that would change the answer."""
    positional, keywords = arguments.positional, arguments.keywords | {"q": arguments.q}
    if len(positional) > len(_POSITIONAL):
        raise TypeError("Too many positional arguments. Pass them by keyword.")
    # An initialiser of the user's own may take keywords of its own.
    initialiser = keywords.get("ic_generator")
    its_own = inspect.signature(initialiser).parameters if callable(initialiser) else {}
    for name, value in [*zip(_POSITIONAL, positional, strict=False), *keywords.items()]:
        if name in _REFUSED:
            neutral, advice = _REFUSED[name]
            if (value or None) != (neutral or None):
                raise UnsupportedError(f"{name}={value!r} is not supported. {advice}")
        elif name == "maximize":
            raise TypeError(
                f"Unknown keyword 'maximize'. Give maximize={value!r} to the acquisition "
                "function itself, which sets the direction."
            )
        elif name not in _HARMLESS and name not in its_own:
            known = inspect.signature(arguments.entry_point).parameters
            close = difflib.get_close_matches(name, list(known), n=1)
            takes_any = any(p.kind is p.VAR_KEYWORD for p in its_own.values())
            if close or not takes_any:
                hint = f"Did you mean {close[0]!r}?" if close else "Remove it."
                raise TypeError(f"Unknown keyword {name!r}. {hint}")

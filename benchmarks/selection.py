"""Which models a command runs on, and the options that choose them."""

import argparse
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import cloudpickle
import torch

from benchmarks import instances as made
from benchmarks import loops
from benchmarks.instances import MODELS, Instance
from benchmarks.variations import variations

Recipe = tuple[Callable[..., Instance | list[Instance]], tuple[object, ...]]


def _studies(full: bool, seed: int) -> list[Recipe]:
    recipes: list[Recipe] = [
        (made.benzylation, ()),
        (made.eggholder, (100, seed)),
        (made.schwefel, (6, 200, seed)),
        (made.prior_draw, (seed,)),
    ]
    if full:
        recipes += [(made.eggholder, (count, seed)) for count in (500, 1000, 1500)]
        recipes += [(made.schwefel, (6, count, seed)) for count in (400, 600)]
        recipes += [(made.schwefel, (dim, 400, seed)) for dim in (4, 8, 10)]
        recipes += [(made.prior_draw, (seed + n,)) for n in (1, 2)]
    return recipes


def _loops(full: bool, seed: int) -> list[Recipe]:
    dims = loops.FUNCTIONS if full else [6]
    return [(loops.model, (dim, rbf, seed)) for dim in dims for rbf in (True, False)]


def _variations(full: bool, seed: int) -> list[Recipe]:
    return [(variations, (dim, seed)) for dim in loops.FUNCTIONS if full and dim >= 8]


GROUPS = {"studies": _studies, "loops": _loops, "variations": _variations}


def generated(recipes: Iterable[Recipe]) -> Iterator[Instance]:
    """Fitting is slow, so each model is kept in `MODELS`."""
    MODELS.mkdir(parents=True, exist_ok=True)
    for make, arguments in recipes:
        path = MODELS / "_".join([make.__name__, *map(str, arguments)])
        if not path.exists():
            torch.save(make(*arguments), path, pickle_module=cloudpickle)
        stored = torch.load(path, weights_only=False)
        yield from stored if isinstance(stored, list) else [stored]


def parser(command: str, description: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(command, description=description)
    add = options.add_argument
    add("--full", action="store_true", help="all models, with longer limits")
    add(
        "--groups",
        nargs="+",
        choices=list(GROUPS),
        default=list(GROUPS),
        help="default: all",
    )
    add("--seed", type=int, default=0, help="seeds the generated models")
    add("--instances", type=Path, help="a folder of .npz files to use instead")
    add("--only", default="", help="a regular expression that names must match")
    return options


def instances(arguments: argparse.Namespace) -> Iterator[Instance]:
    groups = (GROUPS[name](arguments.full, arguments.seed) for name in arguments.groups)
    every: Iterable[Instance] = generated(recipe for group in groups for recipe in group)
    if arguments.instances:
        every = map(made.frozen, sorted(arguments.instances.glob("*.npz")))
    found = False
    for instance in every:
        if re.search(arguments.only, instance.name):
            found = True
            yield instance
    if not found:
        raise SystemExit("No instance was selected. Check --instances and --only.")

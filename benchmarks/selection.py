"""The command-line options that choose the models."""

import argparse
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from benchmarks.instances import Instance, frozen, generated


def parser(command: str, description: str) -> argparse.ArgumentParser:
    made = argparse.ArgumentParser(command, description=description)
    add = made.add_argument
    add("--full", action="store_true", help="all studies, with longer limits")
    add("--seed", type=int, default=0, help="seeds the generated models")
    add("--instances", type=Path, help="a folder of .npz files to use instead")
    add("--only", default="", help="a regular expression that names must match")
    return made


def instances(arguments: argparse.Namespace) -> Iterator[Instance]:
    every: Iterable[Instance] = generated(arguments.full, arguments.seed)
    if arguments.instances:
        every = map(frozen, sorted(arguments.instances.glob("*.npz")))
    found = False
    for instance in every:
        if re.search(arguments.only, instance.name):
            found = True
            yield instance
    if not found:
        raise SystemExit("No instance was selected. Check --instances and --only.")

"""Slightly broken copies of the package's modules."""

import ast
import inspect
import sys
import types


def mutate(module, old, new, monkeypatch):
    """Put a changed copy of each of the module's definitions wherever it is in use."""
    source = ast.unparse(ast.parse(inspect.getsource(module)))
    assert source.count(old) == 1
    mutant = types.ModuleType(module.__name__)
    exec(source.replace(old, new), vars(mutant))
    users = [
        m for name, m in sys.modules.items() if name.startswith(("botorch_palm", "test."))
    ]
    for name, member in vars(mutant).items():
        if getattr(member, "__module__", None) == module.__name__:
            real = getattr(module, name)
            for user in users:
                if vars(user).get(name) is real:
                    monkeypatch.setattr(user, name, member)

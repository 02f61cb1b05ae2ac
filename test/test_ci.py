"""`.ci/run` tests what a new user would run, and leaves no test out."""

import re

from test.manual import ROOT, examples, read

SCRIPT = read(ROOT / ".ci" / "run")


def test_ci_runs_the_readmes_command_with_only_torch_installed():
    commands = examples(read(ROOT / "README.md"), "sh")
    (command,) = (command.strip() for command in commands if "pytest" in command)
    before, found, _ = SCRIPT.partition(f"\n({command})\n")
    assert found
    assert "venv --clear" in before
    assert re.findall(r"pip install (?:--quiet )?(.*?)(?:==[\d.]+)?\n", before) == ["torch"]


def test_only_the_tests_that_ci_repeats_with_frameworks_skip_for_a_package():
    assert "\npytest -n auto test/integration\n" in SCRIPT
    for path in (ROOT / "test").rglob("*.py"):
        if re.search(r"importorskip\(", read(path)):
            assert path.is_relative_to(ROOT / "test" / "integration")

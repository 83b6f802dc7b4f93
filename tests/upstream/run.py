"""Runs other libraries' installed tests with our classes in place of theirs.

Usage: python tests/upstream/run.py [SUITE ...] [pytest options]
"""

import fnmatch
import importlib.metadata
import itertools
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from suites import SUITES

import pkdtree


class Substitution:
    """A pytest plugin that patches the libraries, and marks the expected failures."""

    def __init__(self, suite):
        self.suite = suite

    @pytest.hookimpl(wrapper=True)
    def pytest_collection(self):
        pkdtree.patch()
        # The private names last only while the tests import them, since pickles need the originals.
        with pytest.MonkeyPatch.context() as names:
            for theirs, ours in self.suite.private_names.items():
                names.setattr(theirs, pkgutil.resolve_name(ours))
            return (yield)

    def pytest_collection_modifyitems(self, items):
        for item, (pattern, reason) in itertools.product(items, self.suite.expected.items()):
            if pattern == item.originalname or fnmatch.fnmatchcase(item.name, pattern):
                item.add_marker(pytest.mark.xfail(reason=reason, strict=False))


def run(name, options):
    suite = SUITES[name]
    os.environ.setdefault("SKLEARN_RUN_FLOAT32_TESTS", "1")  # scikit-learn otherwise skips them
    package = importlib.import_module(suite.package)
    root = Path(package.__file__).parent
    print(f"The tests of {name} {importlib.metadata.version(name)}", flush=True)
    paths = [path for pattern in suite.tests for path in sorted(root.glob(pattern))]
    if missing := [pattern for pattern in suite.tests if not any(root.glob(pattern))]:
        sys.exit(f"{name} is installed without the tests {', '.join(missing)}")
    settings = ["-q", "-rfEx", "-p", "no:cacheprovider", "--disable-warnings", "-c", os.devnull]
    settings += [f"--rootdir={root}", f"--confcutdir={root}", *suite.options]
    return pytest.main([*map(str, paths), *settings, *options], plugins=[Substitution(suite)])


def main(arguments):
    if arguments[:1] == ["--one"]:
        return run(arguments[1], arguments[2:])
    names = list(itertools.takewhile(lambda word: not word.startswith("-"), arguments))
    if unknown := [name for name in names if name not in SUITES]:
        sys.exit(f"There is no suite {unknown[0]!r}: choose from {', '.join(SUITES)}.")
    failed = []
    for name in names or SUITES:
        # Each has its own process and folder, since their settings are global and some write files.
        command = [sys.executable, Path(__file__).resolve(), "--one", name]
        with tempfile.TemporaryDirectory() as folder:
            if subprocess.run([*command, *arguments[len(names) :]], cwd=folder).returncode:
                failed.append(name)
    return f"Unexpected failures in {', '.join(failed)}." if failed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

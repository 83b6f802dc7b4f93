import os
import shlex
import subprocess

import pytest


@pytest.fixture(scope="session")
def shared_library(tmp_path_factory):
    """Compiles a C++ source, and returns the library's path."""

    def build(source, *flags):
        library = tmp_path_factory.mktemp("library") / f"{source.stem}.so"
        compiler = shlex.split(os.environ.get("CXX", "c++"))
        command = [*compiler, "-std=c++17", "-shared", "-fPIC", *flags, source, "-o", library]
        subprocess.run(command, check=True)
        return str(library)

    return build

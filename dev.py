#!/usr/bin/env python3
"""Install pkdtree into ./.venv, then run something with it.

    python3 dev.py example          the main job, in a few lines
    python3 dev.py test [ARGS]      the tests, on each instruction set; ARGS go to pytest
    python3 dev.py bench [ARGS]     the benchmarks and their table; ARGS go to pytest
    python3 dev.py lint             ruff, mypy, clang-format and clang-tidy

The install is editable and builds in ./build, so each run recompiles only what has changed.
"""

from __future__ import annotations

import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = BIN / "python"
BUILD = ROOT / "build" / "dev"
BUILD_TOOLS = ["scikit-build-core>=0.11", "pybind11>=3.0", "cmake", "ninja"]


def run(*command: str | Path, **environment: str) -> None:
    path = f"{BIN}{os.pathsep}{os.environ.get('PATH', '')}"
    done = subprocess.run(command, cwd=ROOT, env={**os.environ, "PATH": path, **environment})
    if done.returncode:
        sys.exit(done.returncode)


def succeeds(*command: str | Path) -> bool:
    try:
        return subprocess.run(command, capture_output=True).returncode == 0
    except FileNotFoundError:
        return False


def make_environment() -> None:
    if succeeds(PYTHON, "-m", "pip", "--version"):
        return
    if succeeds(sys.executable, "-m", "venv", "--clear", VENV):
        return
    # Debian leaves ensurepip out of its Python, but the system's pip can fill the environment.
    if not (
        succeeds(sys.executable, "-m", "venv", "--clear", "--without-pip", VENV)
        and succeeds(sys.executable, "-m", "pip", "--python", PYTHON, "install", "pip")
    ):
        sys.exit("This Python has neither venv nor pip; on Debian, install python3-venv.")


def install(extra: str = "") -> None:
    print("Installing pkdtree into .venv (the first build takes a few minutes)", flush=True)
    make_environment()
    pip = (PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    run(*pip, *BUILD_TOOLS)
    strict = "ON" if os.environ.get("PKDTREE_WERROR") else "OFF"
    run(
        *pip,
        "--no-build-isolation",
        f"--config-settings=build-dir={BUILD}",
        f"--config-settings=cmake.define.PKDTREE_WERROR={strict}",
        "--editable",
        f".[{extra}]" if extra else ".",
    )


def example(arguments: list[str]) -> None:
    install()
    run(PYTHON, "examples/quickstart.py", *arguments)


def test(arguments: list[str]) -> None:
    install("test")
    run(PYTHON, "-m", "pytest", "-q", *arguments)
    if succeeds(PYTHON, "-c", "import pkdtree; assert pkdtree.build_info()['simd'] != 'baseline'"):
        run(PYTHON, "-m", "pytest", "-q", *arguments, PKDTREE_SIMD="baseline")


def bench(arguments: list[str]) -> None:
    install("bench")
    files = [] if any(argument.startswith("bench/") for argument in arguments) else ["bench"]
    run(PYTHON, "-m", "pytest", "-q", "--benchmark-quiet", *files, *arguments)


def lint(arguments: list[str]) -> None:
    install("lint")
    run(BIN / "ruff", "check")
    run(BIN / "ruff", "format", "--check")
    run(BIN / "mypy")
    run(BIN / "clang-format", "--dry-run", "--Werror", *sorted(ROOT.glob("cpp/*/*.[ch]pp")))
    ask = """import pybind11, sysconfig
print(pybind11.get_include())
print(sysconfig.get_path("include"))"""
    includes = subprocess.check_output([PYTHON, "-c", ask], text=True).splitlines()
    flags = ["-std=c++20", "-Icpp", "-DPKDTREE_MODULE=_core", *(f"-isystem{i}" for i in includes)]
    if platform.machine() == "x86_64":
        flags.append("-mavx2")
    sources = arguments or sorted(map(str, ROOT.glob("cpp/*/*.cpp")))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda file: run(BIN / "clang-tidy", "--quiet", file, "--", *flags), sources))


COMMANDS = {command.__name__: command for command in (example, test, bench, lint)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("pkdtree needs Python 3.10 or newer.")
    COMMANDS[sys.argv[1]](sys.argv[2:])

#!/usr/bin/env python3
"""Install pkdtree into ./.venv, then run something with it.

    python3 dev.py example          the main job, in a few lines
    python3 dev.py test [ARGS]      the tests, on each instruction set; ARGS go to pytest
    python3 dev.py bench [ARGS]     the benchmarks and their table; ARGS go to pytest
    python3 dev.py figures [NAMES]  the experiments behind the plots in docs/
    python3 dev.py sweep [N [SEED]] random everyday jobs beside SciPy, the worst first
    python3 dev.py sanitize [ARGS]  the tests under AddressSanitizer and UBSan
    python3 dev.py races [ARGS]     the tests under ThreadSanitizer; set CXX to a Clang with libomp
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


def ask(code: str, python: Path = PYTHON) -> str:
    return subprocess.check_output([python, "-c", code], cwd=ROOT, text=True).strip()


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


def install(extra: str = "", engines: str = "best") -> None:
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
        f"--config-settings=cmake.define.PKDTREE_ENGINES={engines}",
        "--editable",
        f".[{extra}]" if extra else ".",
    )


def example(arguments: list[str]) -> None:
    install()
    run(PYTHON, "examples/quickstart.py", *arguments)


def test(arguments: list[str]) -> None:
    install("test", "all")
    paths = ask("from pkdtree import _engine; print(*_engine.supported())").split()
    for path in paths:
        # What the tests of processes and resources check does not depend on the instruction set.
        chosen = [] if path == paths[0] else ["-m", "not resources"]
        run(PYTHON, "-m", "pytest", "-q", *chosen, *arguments, PKDTREE_SIMD=path)


def instrumented(name: str, flags: str) -> Path:
    """Builds this CPU's engine with extra flags, and returns a Python that imports it."""
    install("test")
    home = ROOT / "build" / name
    run(PYTHON, "-m", "venv", "--without-pip", home)
    site = "import sysconfig; print(sysconfig.get_path('platlib'))"
    packages = Path(ask(site, home / "bin" / "python"))
    (packages / "borrowed.pth").write_text(f"{ROOT}\n{ask(site)}\n")
    settings = {
        "CMAKE_CXX_FLAGS": f"-g1 -D_GLIBCXX_ASSERTIONS {flags}",
        "PKDTREE_ENGINES": ask("import pkdtree; print(pkdtree.build_info()['simd'])"),
        "Python_EXECUTABLE": PYTHON,
        "pybind11_DIR": ask("import pybind11; print(pybind11.get_cmake_dir())"),
    }
    run(
        BIN / "cmake",
        "-GNinja",
        "-B",
        home / "objects",
        *(f"-D{k}={v}" for k, v in settings.items()),
    )
    run(BIN / "cmake", "--build", home / "objects")
    run(BIN / "cmake", "--install", home / "objects", "--prefix", packages)
    return home / "bin" / "python"


def runtime(library: str) -> str:
    command = [os.environ.get("CXX", "c++"), f"-print-file-name={library}"]
    return subprocess.check_output(command, text=True).strip()


def sanitize(arguments: list[str]) -> None:
    # Unoptimised, since GCC takes many minutes to optimise the instrumented kernels.
    python = instrumented("address", "-fsanitize=address,undefined -fno-sanitize-recover=all")
    run(
        *(python, "-m", "pytest", "-q", "--capture=sys", "-m", "not resources", *arguments),
        LD_PRELOAD=f"{runtime('libasan.so')} {runtime('libstdc++.so')}",
        ASAN_OPTIONS="detect_leaks=0",  # CPython keeps much until exit
    )


def races(arguments: list[str]) -> None:
    python = instrumented("thread", "-O1 -fsanitize=thread")
    run(
        *(python, "-m", "pytest", "-q", "--capture=sys", "-m", "not resources", *arguments),
        LD_PRELOAD=runtime(f"libclang_rt.tsan-{platform.machine()}.so"),
        TSAN_OPTIONS="ignore_noninstrumented_modules=1 halt_on_error=1",
        # Archer, beside the runtime, tells it how LLVM's OpenMP synchronises.
        OMP_TOOL_LIBRARIES=str(Path(runtime("include")).resolve().parents[2] / "libarcher.so"),
    )


def bench(arguments: list[str]) -> None:
    install("bench")
    files = [] if any(argument.startswith("bench/") for argument in arguments) else ["bench"]
    run(PYTHON, "-m", "pytest", "-q", "--benchmark-quiet", *files, *arguments)


def lint(arguments: list[str]) -> None:
    install("lint")
    run(BIN / "ruff", "check")
    run(BIN / "ruff", "format", "--check")
    run(BIN / "mypy")
    run(BIN / "clang-format", "--dry-run", "--Werror", *sorted(ROOT.glob("cpp/**/*.[ch]pp")))
    includes = [
        ask("import pybind11; print(pybind11.get_include())"),
        ask("import sysconfig; print(sysconfig.get_path('include'))"),
    ]
    flags = ["-std=c++20", "-Icpp", "-DPKDTREE_MODULE=_core", *(f"-isystem{i}" for i in includes)]
    if platform.machine() == "x86_64":
        flags += [f"-m{name}" for name in ("fma", "avx512vl", "avx512bw", "avx512dq")]
    # As one file a folder, so that the headers are read a few times instead of for every source.
    sources = []
    for folder in arguments or sorted(
        (path.name for path in (ROOT / "cpp").iterdir()), reverse=True
    ):
        lines = (
            f'#include "{path}"  // NOLINT\n'
            for path in sorted(ROOT.glob(f"cpp/{folder}/**/*.cpp"))
        )
        sources.append(BUILD / f"lint_{folder}.cpp")
        sources[-1].write_text("".join(lines))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda file: run(BIN / "clang-tidy", "--quiet", file, "--", *flags), sources))


def figures(arguments: list[str]) -> None:
    install("bench")
    run(PYTHON, "bench/figures.py", *arguments)


def sweep(arguments: list[str]) -> None:
    install("bench")
    run(PYTHON, "bench/sweep.py", *arguments)


COMMANDS = {
    command.__name__: command
    for command in (example, test, bench, figures, sweep, sanitize, races, lint)
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in COMMANDS:
        sys.exit(__doc__)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("pkdtree needs Python 3.10 or newer.")
    COMMANDS[sys.argv[1]](sys.argv[2:])

#!/usr/bin/env python3
"""Install pkdtree into ./.venv, then run something with it.

    python3 dev.py example          the main job, in a few lines
    python3 dev.py test [ARGS]      the tests, on this CPU's engine; ARGS go to pytest
    python3 dev.py engines [ARGS]   builds the other instruction sets' engines, and tests them
    python3 dev.py upstream [NAMES] other libraries' own tests, run against our classes
    python3 dev.py oldest [ARGS]    the tests on the oldest dependencies allowed; for Python 3.11
    python3 dev.py pythons [ARGS]   the tests on 3.10, 3.12, 3.14 and 3.14t, or on those named first
    python3 dev.py newest           other libraries' own tests, on the newest Python and packages
    python3 dev.py clang [ARGS]     the tests with Clang and libc++ and without OpenMP, as on macOS
    python3 dev.py release          installs from the sdist and from a git URL, and tries both
    python3 dev.py bench [ARGS]     the benchmarks; ARGS go to pytest and pytest-benchmark
    python3 dev.py tables [ARGS]    two runs of those that the manual shows, which then rewrite it
    python3 dev.py paper            the Pkd-tree paper's evaluation, and its plots
    python3 dev.py billion [ARGS]   that paper's Table 1, on a billion points in files; for Linux
    python3 dev.py figures [NAMES]  the experiments behind the plots in docs/
    python3 dev.py scaling [WORDS]  speed-ups: simulated up to 64 workers, and real on this machine
    python3 dev.py sweep [N [SEED]] random everyday jobs beside SciPy, the worst first
    python3 dev.py sanitize [ARGS]  the tests under AddressSanitizer and UBSan
    python3 dev.py races [ARGS]     the tests under ThreadSanitizer; set CXX to a Clang with libomp
    python3 dev.py arm [ARGS]       the engine's tests on ARM64, emulated; for Debian on x86-64
    python3 dev.py windows [ARGS]   the tests in Windows' CPython, under Wine; for Debian on x86-64
    python3 dev.py cross            compiles the engine for macOS and Windows
    python3 dev.py docs             the manual as a site, in build/site
    python3 dev.py lint             ruff, mypy, clang-format and clang-tidy

The install is editable and builds in ./build, so each run recompiles only what has changed.
"""

from __future__ import annotations

import os
import platform
import re
import runpy
import subprocess
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = BIN / "python"
ENVIRONMENT = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ.get('PATH', '')}"}
BUILD = ROOT / "build" / "dev"
BUILD_TOOLS = ["scikit-build-core>=0.11", "pybind11>=3.0", "cmake", "ninja"]
NO_TESTS = 5  # pytest's exit code
# What these check does not depend on the instruction set.
NOT_OF_THE_ENGINE = [
    f"--ignore=tests/{name}" for name in ("dask", "numba", "package", "process", "sklearn")
]
NOT_OF_THE_ENGINE += ["--ignore=tests/pim/test_paper_claims.py"]


def run(*command: str | Path, fine: tuple[int, ...] = (0,), **environment: str) -> None:
    done = subprocess.run(command, cwd=ROOT, env={**ENVIRONMENT, **environment})
    if done.returncode not in fine:
        sys.exit(done.returncode)


def run_showing_progress(*command: str | Path) -> None:
    """Shows only the compiler's steps, and everything if the command fails."""
    output = []
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=ROOT, env=ENVIRONMENT, **pipes) as job:
        for line in job.stdout or ():
            output.append(line)
            if step := re.match(r"\s*(\[\d+/\d+\]) Building .*?(\w+)\.dir.*[/\\](\w+)", line):
                print(" ", *step.groups(), flush=True)
    if job.returncode:
        sys.exit("".join(output))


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


def engines_built() -> list[str]:
    cache = BUILD / "CMakeCache.txt"
    found = (
        re.search(r"^PKDTREE_ENGINES:\w+=(.*)", cache.read_text(), re.M) if cache.exists() else None
    )
    return found[1].split(";") if found else []


def install(extra: str = "", engine: str = "best") -> None:
    """Keeps the engines that earlier commands have built."""
    wanted = ";".join(sorted({engine, *engines_built()}))
    print("Installing pkdtree into .venv (the first build takes a few minutes)", flush=True)
    make_environment()
    pip = (PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
    run(*pip, *BUILD_TOOLS)
    strict = "ON" if os.environ.get("PKDTREE_WERROR") else "OFF"
    run_showing_progress(
        *(part for part in pip if part != "--quiet"),
        "--verbose",
        "--no-build-isolation",
        f"--config-settings=build-dir={BUILD}",
        f"--config-settings=cmake.define.PKDTREE_WERROR={strict}",
        f"--config-settings=cmake.define.PKDTREE_ENGINES={wanted}",
        "--config-settings=cmake.define.PKDTREE_TESTS=ON",
        "--config-settings=install.strip=false",  # for profilers
        "--editable",
        ".",
    )
    if extra:
        # This is a step of its own because a package that has no wheel needs build isolation.
        run(*pip, f"pkdtree[{extra}]")


def example(arguments: list[str]) -> None:
    install()
    run(PYTHON, "examples/quickstart.py", *arguments)


def engines_supported() -> list[str]:
    """The fastest first."""
    return ask("from pkdtree import _engine; print(*_engine.supported())").split()


def run_tests(python: Path, selection: list[str], arguments: list[str], **settings: str) -> None:
    shared = [] if arguments else ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]
    settings["OMP_WAIT_POLICY"] = "passive"  # or idle threads spin on CPUs that other tests need
    # The arguments may name only tests that the selection leaves out.
    fine = (0, NO_TESTS) if selection and arguments else (0,)
    run(python, "-m", "pytest", "-q", *shared, *selection, *arguments, fine=fine, **settings)


def test_engine(engine: str, selection: list[str], arguments: list[str]) -> None:
    """The C++ tests run too, unless the arguments pick out Python tests by path or by name."""
    if not any(argument.startswith(("tests", "-k")) for argument in arguments):
        run(BIN / "cmake", "--build", BUILD, "--target", f"test_{engine}")
        run(BUILD / "tests" / "cpp" / f"test_{engine}")
    run_tests(PYTHON, selection, arguments, PKDTREE_SIMD=engine)


def test(arguments: list[str]) -> None:
    install("test")
    test_engine(engines_supported()[0], [], arguments)


def engines(arguments: list[str]) -> None:
    install("test", "all")
    run(PYTHON, "-m", "pytest", "-q", "tests/process/test_engine.py")  # compares their answers
    for engine in engines_supported()[1:]:
        test_engine(engine, ["-m", "not resources", *NOT_OF_THE_ENGINE], arguments)


def upstream(arguments: list[str]) -> None:
    install("upstream")
    run(PYTHON, "tests/upstream/run.py", *arguments, OMP_WAIT_POLICY="passive")


def site_packages(python: Path) -> Path:
    return Path(ask("import sysconfig; print(sysconfig.get_path('platlib'))", python))


def borrowing_environment(name: str, packages: Sequence[str] = ()) -> Path:
    """Makes build/NAME, and returns its Python, which takes whatever it lacks from .venv."""
    python = ROOT / "build" / name / BIN.name / PYTHON.name
    run(PYTHON, "-m", "venv", "--without-pip", python.parents[1])
    borrowed = site_packages(python) / "borrowed.pth"
    borrowed.unlink(missing_ok=True)  # Or pip would count the packages of .venv as installed.
    if packages:
        run(
            PYTHON,
            "-m",
            "pip",
            "--python",
            python,
            "install",
            "-q",
            "--only-binary=:all:",
            *packages,
        )
    borrowed.write_text(f"{ROOT}\n{site_packages(PYTHON)}\n")
    return python


def build(home: Path, packages: Path, flags: str, engine: str, **more: str) -> None:
    """Builds one engine apart from the usual install."""
    settings = {
        "CMAKE_BUILD_TYPE": "Release",
        "CMAKE_CXX_FLAGS": flags,
        "PKDTREE_ENGINES": engine,
        "Python_EXECUTABLE": PYTHON,
        "pybind11_DIR": ask("import pybind11; print(pybind11.get_cmake_dir())"),
        **more,
    }
    options = (f"-D{name}={value}" for name, value in settings.items())
    run(BIN / "cmake", "-GNinja", "-B", home / "objects", *options)
    run(BIN / "cmake", "--build", home / "objects")
    run(BIN / "cmake", "--install", home / "objects", "--prefix", packages)


def variant(name: str, flags: str, **settings: str) -> Path:
    """Builds this CPU's engine in another way, and returns a Python that imports it."""
    install("test")
    python = borrowing_environment(name)
    engine = ask("import pkdtree; print(pkdtree.build_info()['simd'])")
    build(python.parents[1], site_packages(python), flags, engine, **settings)
    return python


def instrumented(name: str, flags: str, **settings: str) -> Path:
    return variant(name, f"-g1 -D_GLIBCXX_ASSERTIONS {flags}", CMAKE_BUILD_TYPE="", **settings)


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
    python = instrumented("thread", "-O1 -fsanitize=thread", PKDTREE_TESTS="ON")
    settings = {
        "TSAN_OPTIONS": "ignore_noninstrumented_modules=1 halt_on_error=1 die_after_fork=0",
        # Archer, beside the runtime, tells it how LLVM's OpenMP synchronises.
        "OMP_TOOL_LIBRARIES": str(Path(runtime("include")).resolve().parents[2] / "libarcher.so"),
        "NUMBA_THREADING_LAYER": "workqueue",  # ThreadSanitizer cannot follow GCC's OpenMP
    }
    objects, engine = python.parents[1] / "objects", engines_supported()[0]
    run(BIN / "cmake", "--build", objects, "--target", f"test_{engine}")
    run(objects / "tests" / "cpp" / f"test_{engine}", **settings)
    run(
        *(python, "-m", "pytest", "-q", "--capture=sys", "-m", "not resources", *arguments),
        LD_PRELOAD=runtime(f"libclang_rt.tsan-{platform.machine()}.so"),
        **settings,
    )


def whole_folders(names: list[str]) -> list[Path]:
    """One file a folder, so that the headers are read a few times instead of for every source."""
    BUILD.mkdir(parents=True, exist_ok=True)
    files = []
    for folder in names or sorted((path.name for path in (ROOT / "cpp").iterdir()), reverse=True):
        sources = sorted(ROOT.glob(f"cpp/{folder}/**/*.cpp"))
        files.append(BUILD / f"whole_{folder}.cpp")
        files[-1].write_text("".join(f'#include "{path}"  // NOLINT\n' for path in sources))
    return files


def docs(arguments: list[str]) -> None:
    install("docs")
    run(BIN / "zensical", "build", "--strict", "--clean", *arguments, PYTHONPATH=str(ROOT / "docs"))
    if "neighbor_list</span>" not in (ROOT / "build/site/examples.html").read_text("utf-8"):
        sys.exit("The examples' code is missing from their page.")


def bench(arguments: list[str]) -> None:
    install("bench")
    files = [] if any(argument.startswith("bench/") for argument in arguments) else ["bench"]
    columns = "--benchmark-columns=min,median,iqr,rounds"
    run(PYTHON, "-m", "pytest", "-q", columns, *files, *arguments)


def tables(arguments: list[str]) -> None:
    if not any(argument.startswith("--data") for argument in arguments):
        sys.exit("The tables need the real point sets: give --data FOLDER.")
    install("bench")
    run(PYTHON, "-m", "pip", "install", "--quiet", "Corrfunc")  # not in the extra, as it needs GSL
    runs = [ROOT / "build" / f"bench-{number}.json" for number in (1, 2)]
    for path in runs:
        bench(["-m", "table", *arguments, f"--benchmark-json={path}"])
    run(PYTHON, "bench/publish.py", *runs)


def paper(arguments: list[str]) -> None:
    path = ROOT / "build" / "paper.json"
    bench(["bench/test_paper.py", *arguments, f"--benchmark-json={path}"])
    run(PYTHON, "bench/paper_plots.py", path)


def billion(arguments: list[str]) -> None:
    install("dask")
    run(PYTHON, "bench/billion.py", *arguments)


def lint(arguments: list[str]) -> None:
    install("lint")
    run(BIN / "ruff", "check")
    run(BIN / "ruff", "format", "--check")
    run(BIN / "mypy")
    run(PYTHON, "tests/package/check_docstrings.py")
    run(
        BIN / "clang-format",
        "--dry-run",
        "--Werror",
        *sorted([*ROOT.glob("cpp/**/*.[ch]pp"), *ROOT.glob("tests/cpp/*.[ch]pp")]),
    )
    includes = [
        ask("import pybind11; print(pybind11.get_include())"),
        ask("import sysconfig; print(sysconfig.get_path('include'))"),
    ]
    flags = ["-std=c++20", "-Icpp", *(f"-isystem{i}" for i in includes)]
    if platform.machine() == "x86_64":
        flags += [f"-m{name}" for name in ("fma", "avx512vl", "avx512bw", "avx512dq")]
    sources = whole_folders(arguments)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda file: run(BIN / "clang-tidy", "--quiet", file, "--", *flags), sources))


def figures(arguments: list[str]) -> None:
    install("bench")
    run(PYTHON, "bench/figures.py", *arguments)


def scaling(arguments: list[str]) -> None:
    install("bench")
    run(PYTHON, "bench/scaling.py", *arguments)


def sweep(arguments: list[str]) -> None:
    install("bench")
    run(PYTHON, "bench/sweep.py", *arguments)


# These run somewhere else than in .venv, and are in tests/elsewhere.py.
ELSEWHERE = ("oldest", "pythons", "newest", "clang", "release", "arm", "windows", "cross")
COMMANDS = {
    command.__name__: command
    for command in (
        example,
        test,
        engines,
        upstream,
        bench,
        tables,
        paper,
        billion,
        figures,
        scaling,
        sweep,
        sanitize,
        races,
        docs,
        lint,
    )
}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in (*COMMANDS, *ELSEWHERE):
        sys.exit(__doc__)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("pkdtree needs Python 3.10 or newer.")
    if sys.argv[1] in ELSEWHERE:
        COMMANDS.update(runpy.run_path(str(ROOT / "tests" / "elsewhere.py")))
    COMMANDS[sys.argv[1]](sys.argv[2:])

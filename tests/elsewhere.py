"""The commands of dev.py that test other versions, architectures and systems.

They are checks for maintainers, and leave nothing outside ./.venv and ./build.
"""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import takewhile
from pathlib import Path

from dev import (
    BIN,
    BUILD,
    BUILD_TOOLS,
    PYTHON,
    ROOT,
    ask,
    borrowing_environment,
    build,
    install,
    make_environment,
    run,
    run_tests,
    site_packages,
    variant,
    whole_folders,
)

NEWEST_PYTHON = "3.14"
PYTHONS = "3.10", "3.12", NEWEST_PYTHON, f"{NEWEST_PYTHON}t"
CONDA_CREATE = "micromamba", "create", "-yq", "--override-channels", "--channel=conda-forge"
EAGERLY = "--upgrade", "--upgrade-strategy=eager", "--no-warn-conflicts"
# These have no wheels for free-threaded Python, and the tests in these folders do without them.
NEED_GIL = "astropy", "flask-cors", "gevent", "moto", "polars", "s3fs", "zarr"
WITHOUT_GIL = [
    f"tests/{name}"
    for name in ("process", "kdtree", "numba", "rtree", "cluster", "geo", "neighbor_list")
]
# Those of the engine that need no large package.
ARM_TESTS = ["tests/kdtree", "tests/saving/test_files_and_pickles.py", "tests/pim/test_pim.py"]
ARM_TESTS += [
    f"--ignore-glob=*/test_{name}*" for name in ("input", "planner", "pykdtree", "scipy_arg")
]
WINDOWS_PYTHON = "{}.{}".format(*sys.version_info)  # CMake wants the headers of its own Python
MINGW = "x86_64-w64-mingw32-g++-posix"


def require(how: str, *programs: str) -> None:
    if not all(map(shutil.which, programs)):
        sys.exit(f"This needs {how}.")


def requirements(extra: str) -> list[str]:
    """The package's dependencies and those of an extra, as pyproject.toml gives them."""
    if sys.version_info < (3, 11):
        sys.exit("This needs Python 3.11 or newer.")
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras, wanted = project["optional-dependencies"], list(project["dependencies"])
    for item in extras[extra]:
        ours = re.fullmatch(r"pkdtree\[(.+)\]", item)
        wanted += [each for name in ours[1].split(",") for each in extras[name]] if ours else [item]
    return wanted


def lines_from(command: Sequence[str | Path], settings: dict[str, str]) -> Iterator[str]:
    """All three streams are pipes, since Python under Wine cannot start on a file or a terminal."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=ROOT, env=os.environ | settings, text=True, **pipes) as job:
        yield from job.stdout
    if job.returncode:
        sys.exit(f"Exit status {job.returncode} from {' '.join(map(str, command))}")


def compare_answers(
    name: str, python: Sequence[str | Path], home: Path, settings: dict[str, str]
) -> None:
    """The other Python also opens a file that this one has made."""
    script = ROOT / "tests/support/fingerprint.py", home / "made-here.pkd"
    script[1].unlink(missing_ok=True)
    here = subprocess.check_output([PYTHON, *script], text=True)
    there = "".join(lines_from([*python, *script], settings))
    if here != there:
        sys.exit(f"Answers differ.\nHere:\n{here}{name}:\n{there}")
    print(f"{len(here.splitlines())} sets of answers have the same bits here and on {name}")


def oldest(arguments: list[str]) -> None:
    """Runs the tests with each dependency at the floor that pyproject.toml gives it."""
    if sys.version_info[:2] != (3, 11):
        sys.exit("This needs Python 3.11, the last for which all the oldest releases have wheels.")
    wanted = [item.replace(">=", "==") for item in requirements("test")]
    # The latest releases of these fail or warn beside the oldest Dask, NumPy and Matplotlib.
    wanted += ["pandas<3", "pyarrow<20", "pyparsing<3.3", "zarr<3"]

    install("test")
    # The newer Zarr in .venv names a pytest plugin that the older one lacks.
    run_tests(borrowing_environment("oldest", wanted), [], arguments, PYTEST_ADDOPTS="-p no:zarr")


def conda_python(version: str) -> Path:
    """Builds pkdtree for one of conda-forge's Pythons. They all share the engine's object files."""
    require("micromamba", "micromamba")
    home = ROOT / "build" / f"python-{version}"
    python = home / "bin" / "python"
    print(f"Installing pkdtree for Python {version}", flush=True)
    if not python.exists():
        package = "python-freethreading" if version.endswith("t") else "python"
        run(*CONDA_CREATE, f"--prefix={home}", f"{package}={version.removesuffix('t')}", "pip")
    pip_install(python, *BUILD_TOOLS)
    settings = f"-Cbuild-dir={ROOT}/build/python-objects", "-Ccmake.define.PKDTREE_ENGINES=best"
    pip_install(python, "--no-build-isolation", *settings, "--editable", ".")
    return python


def pip_install(python: Path, *arguments: str | Path) -> None:
    pip = python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"
    run(*pip, *arguments, PATH=f"{python.parent}{os.pathsep}{os.environ['PATH']}")


def pythons(arguments: list[str]) -> None:
    """Each gets the newest dependencies that it can have."""
    versions = list(takewhile(re.compile(r"3\.\d+t?").fullmatch, arguments))
    arguments = arguments[len(versions) :]
    for version in versions or PYTHONS:
        python, wanted = conda_python(version), requirements("test")
        if not version.endswith("t"):
            pip_install(python, *EAGERLY, *wanted)
            run_tests(python, [], arguments)
            continue
        pip_install(python, *EAGERLY, *(item for item in wanted if not item.startswith(NEED_GIL)))
        if ask("import sys, pkdtree; print(sys._is_gil_enabled())", python) != "False":
            sys.exit("Importing pkdtree has turned the GIL on.")
        # Or another package could turn it on.
        run_tests(python, [] if arguments else WITHOUT_GIL, arguments, PYTHON_GIL="0")


def newest(arguments: list[str]) -> None:
    python = conda_python(NEWEST_PYTHON)
    upstream = partial(run, python, "tests/upstream/run.py", OMP_WAIT_POLICY="passive")
    # These go first, since they may hold scikit-learn back from its newest release.
    pip_install(python, *EAGERLY, *requirements("upstream"))
    upstream("ase", "hdbscan", "imbalanced-learn")
    pip_install(python, *EAGERLY, *requirements("scipy"), *requirements("sklearn"))
    upstream("scipy", "scikit-learn")
    pip_install(python, "torch", *requirements("test"))  # PyTorch is too large for CI
    run_tests(python, [], ["tests/package/test_docs.py::test_the_pytorch_recipe"])


def clang(arguments: list[str]) -> None:
    """Clang 16 is the oldest allowed, and its libc++ lacks the most. CXX may name another."""
    compiler = os.environ.get("CXX", "clang++-16")
    require("`apt-get install clang-16 libc++-16-dev libc++abi-16-dev`", compiler)
    settings = {"CMAKE_CXX_COMPILER": compiler, "PKDTREE_OPENMP": "OFF", "PKDTREE_WERROR": "ON"}
    # glibc ends threads with GCC's unwinder, so that must come before LLVM's.
    linking = "-Wl,--no-as-needed -lgcc_s"
    python = variant("clang", "-stdlib=libc++", CMAKE_MODULE_LINKER_FLAGS=linking, **settings)
    compare_answers("libc++", [python], python.parents[1], {})
    # Some tests compile a library to load beside the engine.
    run_tests(python, [], arguments, CXX=f"{compiler} -stdlib=libc++ {linking}")


def release(arguments: list[str]) -> None:
    """Installs the last commit as users do, with only NumPy beside it."""
    make_environment()
    pip_install(PYTHON, "build")
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        # In the checkout, making the sdist would follow Wine's link to the root folder.
        run("git", "clone", "--quiet", ROOT, home / "source")
        run(PYTHON, "-m", "build", "--outdir", home, home / "source")  # the wheel from the sdist
        for name, source in ("wheel", next(home.glob("*.whl"))), ("git", f"git+{ROOT.as_uri()}"):
            python = home / name / BIN.name / PYTHON.name
            run(PYTHON, "-m", "venv", "--without-pip", home / name)
            run(PYTHON, "-m", "pip", "--python", python, "install", "--quiet", source)
            for script in "examples/quickstart.py", "tests/package/wheel_check.py":
                subprocess.run([python, shutil.copy(ROOT / script, home)], cwd=home, check=True)


def arm_python(home: Path) -> Path:
    """Unpacks Debian's arm64 Python and its test packages, changing nothing outside `home`."""
    root, apt = home / "root", home / "apt"
    if not (root / "ready").exists():
        for folder in ("lists", "archives"):
            (apt / folder / "partial").mkdir(parents=True, exist_ok=True)
        (apt / "status").touch()
        settings = ["APT::Architecture=arm64", "APT::Architectures::=arm64", f"Dir::Cache={apt}"]
        settings += [f"Dir::State::Lists={apt}/lists", f"Dir::State::status={apt}/status"]
        get = ["apt-get", "-qq", "-oDebug::NoLocking=1", *(f"-o{item}" for item in settings)]
        run(*get, "update")
        packages = ["python3", "libpython3-dev", "libgomp1", "libstdc++6"]
        run(*get, "install", "--download-only", "--no-install-recommends", *packages)
        for package in apt.glob("archives/*.deb"):
            run("dpkg", "--extract", package, root)
        version = (root / "usr/bin/python3").resolve().name.removeprefix("python")
        platforms = [f"--platform=manylinux{tag}_aarch64" for tag in ("_2_28", "2014")]
        options = f"--python-version={version}", "--only-binary=:all:", f"--target={home}/packages"
        wanted = "numpy", "scipy", "pytest", "hypothesis", "joblib"
        run(PYTHON, "-m", "pip", "install", "--quiet", "--upgrade", *platforms, *options, *wanted)
        (root / "ready").touch()
    return (root / "usr/bin/python3").resolve()


def arm(arguments: list[str]) -> None:
    require(
        "`apt-get install g++-aarch64-linux-gnu qemu-user`", "aarch64-linux-gnu-g++", "qemu-aarch64"
    )
    install()
    home = ROOT / "build" / "arm"
    python = arm_python(home)
    headers = home / "root/usr/include"
    flags = f"-I{headers / python.name} -idirafter {headers} -Wno-psabi"
    build(home, home / "packages", flags, "baseline", CMAKE_CXX_COMPILER="aarch64-linux-gnu-g++")
    for module in home.glob("packages/pkdtree/*x86_64*.so"):  # named for the Python that built it
        module.replace(module.with_name(f"{module.name.split('.')[0]}.so"))
    emulated = "qemu-aarch64", "-L", home / "root", python
    paths = {"PYTHONPATH": f"{ROOT}:{home}/packages"}
    compare_answers("ARM64", emulated, home, paths)
    tests = "--hypothesis-profile=short", *(arguments or ARM_TESTS)  # emulation is 20 times slower
    run(*emulated, "-m", "pytest", "-q", "-m", "not resources", *tests, **paths)


def windows_python(home: Path, wine: dict[str, str]) -> Path:
    """Installs conda-forge's CPython for Windows, and the tests' packages from their wheels."""
    root = home / "python"
    # pip reads markers for the system that it runs on, so it misses these four.
    wanted = [*requirements("test"), "cffi", "colorama", "pycparser", "tzdata"]
    wanted.remove("polars")  # its compiled part does not load under Wine 8
    wanted = [item for item in wanted if item not in ("flask-cors", "moto[s3]", "s3fs")]  # large
    ready, contents = root / "ready", " ".join([WINDOWS_PYTHON, *wanted])
    if not (ready.exists() and ready.read_text() == contents):
        shutil.rmtree(home, ignore_errors=True)
        run(*CONDA_CREATE, "--platform=win-64", f"--prefix={root}", f"python={WINDOWS_PYTHON}")
        options = (
            "--platform=win_amd64",
            f"--python-version={WINDOWS_PYTHON}",
            "--only-binary=:all:",
        )
        run(PYTHON, "-m", "pip", "install", "-q", *options, f"--target={home}/packages", *wanted)
        paths = [home / "packages", ROOT]
        lines = "".join(f"Z:{path}\n" for path in paths)  # Wine shows the root folder as Z:
        (root / "Lib/site-packages/pkdtree.pth").write_text(lines)
        # Dask waits to see Windows' clock stand still between ticks. Wine's never does.
        ticking = "import time\ntime.time = lambda exact=time.time: exact() * 64 // 1 / 64\n"
        (root / "Lib/site-packages/sitecustomize.py").write_text(ticking)
        run(
            "wine",
            "reg",
            "add",
            r"HKCU\Software\Wine",
            "/v",
            "Version",
            "/d",
            "win10",
            "/f",
            **wine,
        )
        ready.write_text(contents)
    return root / "python.exe"


def windows(arguments: list[str]) -> None:
    """Builds only the baseline engine, since MinGW's GCC misaligns AVX vectors on the stack."""
    how = "micromamba, and `apt-get install wine wine64 g++-mingw-w64-x86-64-posix`"
    require(how, "micromamba", "wine", MINGW)
    home = ROOT / "build" / "windows"
    wine = {
        "WINEPREFIX": str(home / "wine"),
        "WINEDEBUG": "-all",
        # Microsoft's own C library comes with that Python. Wine's lacks functions that NumPy calls.
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
        "WINEPATH": f"Z:{home}/python/Library/bin",
        "PYTHONIOENCODING": "utf-8",
        "OMP_WAIT_POLICY": "passive",
        "LC_ALL": "C.UTF-8",  # for the names of files
    }
    install()
    python = windows_python(home, wine)
    library = python.with_name(f"python{WINDOWS_PYTHON.replace('.', '')}.dll")
    # Microsoft's functions, as the wheels and NumPy have. MinGW's round by a thread's x87 settings.
    (home / "math.def").write_text("LIBRARY ucrtbase.dll\nEXPORTS\npow\nsin\ncos\n")
    run("x86_64-w64-mingw32-dlltool", "-d", home / "math.def", "-l", home / "libmath.a")
    settings = {
        "CMAKE_CXX_STANDARD_LIBRARIES": str(home / "libmath.a"),
        "CMAKE_SYSTEM_NAME": "Windows",
        "CMAKE_CXX_COMPILER": MINGW,
        "CMAKE_CROSSCOMPILING_EMULATOR": "env",  # it only has to run this system's Python
        "PKDTREE_TESTS": "ON",
        "Python_INCLUDE_DIR": str(python.with_name("include")),
        "Python_LIBRARY": str(library),
    }
    build(home, home / "packages", "-static -Wa,-mbig-obj -DMS_WIN64", "baseline", **settings)
    for module in home.glob("packages/pkdtree/*linux*"):  # named for the Python that built it
        module.replace(module.with_name(f"{module.name.split('.')[0]}.pyd"))
    # What pip would have recorded of the package.
    record = next(site_packages(PYTHON).glob("pkdtree-*.dist-info"))
    shutil.copytree(record, home / "packages" / record.name, dirs_exist_ok=True)
    run(BIN / "cmake", "--build", home / "objects", "--target", "test_baseline")
    run("wine", home / "objects/tests/cpp/test_baseline.exe", **wine)
    compare_answers("Windows", ["wine", python], home, wine)
    shared = [] if arguments else ["--numprocesses=2", "--dist=loadfile"]
    for line in lines_from(["wine", python, "-m", "pytest", "-q", *shared, *arguments], wine):
        print(line, end="", flush=True)


def cross(arguments: list[str]) -> None:
    """Only compiles, and leaves out the bindings, which need each system's Python."""
    make_environment()
    run(PYTHON, "-m", "pip", "install", "--quiet", "ziglang")
    files = [file for file in whole_folders([]) if file.stem != "whole_python"]

    def compile_for(target: str) -> None:
        compiler = PYTHON, "-m", "ziglang", "c++", "-target", target, "-std=c++20", "-Icpp", "-g0"
        for file in files:
            run(
                *compiler, "-O0", "-w", "-fno-sanitize=all", "-c", file, "-o", BUILD / f"{target}.o"
            )
        print(f"The engine compiles for {target}")

    with ThreadPoolExecutor() as pool:
        list(pool.map(compile_for, arguments or ["aarch64-macos.11.0", "x86_64-windows-gnu"]))

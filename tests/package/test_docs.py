"""The examples in docstrings, in the manual and in examples/ all run."""

import doctest
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref

import pkdtree

pytestmark = pytest.mark.resources

ROOT = Path(__file__).parents[2]
MODULES = [pkdtree, pkdtree.cluster, pkdtree.pim, pkdtree.dask, pkdtree.plot, pkdtree.sklearn]
MODULES += [pkdtree.ase, pkdtree.numba, pkdtree.pykdtree]
NAMES = {name: getattr(pkdtree, name) for name in pkdtree.__all__} | {"np": np, "pkdtree": pkdtree}
HOOKS = r"set_output|set_\w+_request"  # scikit-learn puts these into every subclass


def is_ours(cls, member):
    owner = next(base for base in cls.__mro__ if member in vars(base))
    return owner.__module__.startswith("pkdtree") and not re.fullmatch(HOOKS, member)


def public_objects():
    found = {}
    for module in MODULES:
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and item.__module__.startswith("pkdtree"):
                found.setdefault(item, f"{module.__name__}.{name}")
            for member, value in inspect.getmembers(item) if inspect.isclass(item) else []:
                if (
                    member[0] != "_"
                    and is_ours(item, member)
                    and (inspect.isroutine(value) or isinstance(value, property))
                ):
                    found.setdefault(getattr(value, "__func__", value), f"{name}.{member}")
    return [pytest.param(item, id=name) for item, name in found.items()]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def run_script(path):
    """As a reader would: in a new process, with nothing supplied."""
    done = subprocess.run([sys.executable, path], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("item", public_objects())
def test_docstring(item):
    assert item.__doc__
    example = doctest.DocTestParser().get_doctest(item.__doc__, dict(NAMES), "example", None, None)
    assert example.examples or not callable(item)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed


@pytest.mark.parametrize(
    "page",
    [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))],
    ids=lambda path: path.name,
)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / link).exists()
    if "import polars" in text:
        ref.polars()  # skips where it cannot load
    if blocks := re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        Path("page.py").write_text("\n".join(blocks), encoding="utf-8")
        run_script("page.py")


@pytest.mark.skipif(not importlib.util.find_spec("torch"), reason="`dev.py newest` has PyTorch")
def test_the_pytorch_recipe():
    text = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
    blocks = re.findall(r"```py(?:thon)?\n(.*?)```", text, re.DOTALL)
    assert "import torch" in blocks[-1]
    Path("page.py").write_text("\n".join(blocks), encoding="utf-8")
    run_script("page.py")


@pytest.mark.parametrize(
    "name", ["clusters", "motion_planning", "particles", "radial_distribution"]
)
def test_an_example_draws(name):
    run_script(ROOT / "examples" / f"{name}.py")
    assert Path(f"{name}.png").stat().st_size > 10_000


def test_scan_matching_ends_near_the_truth():
    assert float(run_script(ROOT / "examples" / "scan_matching.py").split()[1]) < 0.1
    assert Path("scan_matching.png").stat().st_size > 10_000


def test_the_ground_is_found():
    assert float(run_script(ROOT / "examples" / "ground.py").split("%")[0]) > 99
    assert Path("ground.png").stat().st_size > 10_000


def test_quickstart():
    assert "after inserting the queries: (0.0, " in run_script(ROOT / "examples" / "quickstart.py")

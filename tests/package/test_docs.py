"""The examples in docstrings, in the manual and in examples/ all run."""

import doctest
import functools
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pkdtree

ROOT = Path(__file__).parents[2]
MODULES = [pkdtree, pkdtree.cluster, pkdtree.pim, pkdtree.dask, pkdtree.plot, pkdtree.sklearn]
NAMES = {name: getattr(pkdtree, name) for name in pkdtree.__all__} | {"np": np, "pkdtree": pkdtree}


def is_ours(cls, member):
    owner = next(base for base in cls.__mro__ if member in vars(base))
    return owner.__module__.startswith("pkdtree") and member != "set_output"


def public_objects():
    found = {}
    for module in MODULES:
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item):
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


@pytest.mark.parametrize("item", public_objects())
def test_docstring(item, request):
    if "dask" in getattr(item, "__module__", ""):
        request.getfixturevalue("client")
    assert item.__doc__
    example = doctest.DocTestParser().get_doctest(item.__doc__, dict(NAMES), "example", None, None)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert not failed
    assert attempted or isinstance(item, property | functools.cached_property)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name
)
def test_page(page, request):
    text = page.read_text(encoding="utf-8")
    if "import dask" in text:
        request.getfixturevalue("client")
    for link in re.findall(r"\]\(([^):#]+)[)#]", text):
        assert (page.parent / link).exists()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})


def test_the_clustering_example_draws():
    runpy.run_path(str(ROOT / "examples" / "clusters.py"))
    assert Path("clusters.png").stat().st_size > 10_000


def test_quickstart(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    assert "after inserting the queries: (0.0, " in capsys.readouterr().out

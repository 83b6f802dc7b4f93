"""Programs keep working: the public names and signatures are those in docs/signatures.txt.

A line there may gain an optional argument, and lines may be added. Anything else is a break.
"""

import importlib
import inspect
from pathlib import Path

from sklearn import neighbors

from pkdtree.pim import UPMEM

MODULES = ["", ".ase", ".cluster", ".dask", ".numba", ".pim", ".plot", ".pykdtree", ".sklearn"]
SPECIAL = {"__len__", "__getitem__", "__iter__", "__bool__", "__enter__", "__add__", "__sub__"}
INHERITED = {"fit", "transform", "valid_metrics"}  # from scikit-learn
INHERITED_BY_CLUSTERERS = {"get_params", "set_params", "get_metadata_routing"}
HOOKS = {"set_output", "set_fit_request", "set_score_request"}


def signature(item):
    if not callable(item):
        return ""
    parameters = inspect.signature(item).parameters.values()
    public = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(public)).replace(repr(UPMEM), "UPMEM")


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pkdtree")]
    names = {name for base in ours for name in vars(base)}
    if "sklearn" in cls.__module__:
        names |= {name for name in INHERITED if hasattr(cls, name)}
    if "cluster" in cls.__module__:
        names |= {name for name in INHERITED_BY_CLUSTERERS if hasattr(cls, name)}
    names |= set(getattr(cls, "__dataclass_fields__", ()))
    names -= HOOKS  # scikit-learn's hooks put these into every subclass.
    return sorted(name for name in names if name[0] != "_" or name in SPECIAL)


def public_names():
    for suffix in MODULES:
        module = importlib.import_module(f"pkdtree{suffix}")
        for name in sorted(module.__all__):
            item = getattr(module, name)
            path = f"{module.__name__}.{name}"
            if suffix == ".sklearn" and item is getattr(neighbors, name):
                yield path  # scikit-learn's own, whose arguments are not ours to pin
                continue
            yield path + signature(item)
            if callable(item):
                assert item.__module__ == module.__name__, "a pickle would name a private module"
            for member in members(item) if inspect.isclass(item) else []:
                yield f"{path}.{member}{signature(getattr(item, member, None))}"


def test_public_names_and_signatures():
    pinned = (Path(__file__).parents[2] / "docs" / "signatures.txt").read_text("utf-8").splitlines()
    assert list(public_names()) == pinned

"""Runs numpydoc's validation on every public name, as a part of `dev.py lint`."""

import importlib
import inspect
import re
import sys

from numpydoc.docscrape import get_doc_object
from numpydoc.validate import Validator, validate

MODULES = ["", ".ase", ".cluster", ".dask", ".numba", ".pim", ".plot", ".pykdtree", ".sklearn"]
# A summary starts on the line of the quotes (GL01), and need not be followed by more (ES01).
NEVER_CHECKED = {"GL01", "ES01"}
# A property needs only a summary: no See Also, Examples or Returns.
NOT_FOR_PROPERTIES = {"SA01", "EX01", "RT01"}
# These classes list no parameters (PR01). cKDTree refers to those of KDTree, and users receive the
# others as results and never construct them.
WITHOUT_PARAMETERS = {
    f"pkdtree.{name}"
    for name in ("cKDTree", "cKDTreeNode", "Hits", "NeighborList", "PrincipalAxes", "Stats")
}
HOOKS = r"set_output|set_\w+_request"  # scikit-learn puts these into every subclass


class WithoutSource(Validator):
    """numpydoc reads the source only for comments that switch checks off, of which there are none.

    That reading fails on an object that has no `def` line of its own.
    """

    source_file_name = source_file_def_line = None

    def __init__(self, obj_name):
        super().__init__(get_doc_object(self._load_obj(obj_name)))


def is_ours(item):
    return item.__module__.startswith("pkdtree")


def members(cls):
    """The methods and properties that pkdtree defines, and whether each is a property."""
    for name in dir(cls):
        if name.startswith("_") or re.fullmatch(HOOKS, name):
            continue
        owner = next(base for base in cls.__mro__ if name in vars(base))
        value = vars(owner)[name]
        is_slot = inspect.ismemberdescriptor(value)  # its class describes it
        if is_ours(owner) and hasattr(type(value), "__get__") and not is_slot:
            yield name, not callable(getattr(cls, name))


def public_names():
    """Each name, with the checks that do not apply to it."""
    for suffix in MODULES:
        module = importlib.import_module(f"pkdtree{suffix}")
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if callable(item) and is_ours(item):
                yield path, {"PR01"} if path in WITHOUT_PARAMETERS else set()
                for member, is_property in members(item) if inspect.isclass(item) else []:
                    yield f"{path}.{member}", NOT_FOR_PROPERTIES if is_property else set()


def main():
    faults = [
        f"{path}: {code} {message}"
        for path, skipped in public_names()
        for code, message in validate(path, WithoutSource)["errors"]
        if code not in NEVER_CHECKED | skipped
    ]
    print("\n".join(faults) or "Every public docstring passes numpydoc's validation.")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main())

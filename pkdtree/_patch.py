"""Puts our classes under other libraries' public names."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import sys
import warnings
from typing import Any

# Each of their modules, our module of the same interface, and the names to replace. The order
# matters: importing `sklearn.cluster` also imports the estimators that use `sklearn.neighbors`.
_REPLACEMENTS = [
    ("scipy.spatial", "pkdtree", ["KDTree", "cKDTree"]),
    ("sklearn.neighbors", "pkdtree.sklearn", None),  # all that ours exports
    ("sklearn.cluster", "pkdtree.cluster", ["DBSCAN", "HDBSCAN"]),
    ("pykdtree.kdtree", "pkdtree.pykdtree", ["KDTree"]),
]
_originals: dict[tuple[str, str], Any] = {}


def original(module: str, name: str) -> Any:
    """What another library itself has under a name, whether or not it is patched."""
    return _originals.get((module, name)) or getattr(importlib.import_module(module), name)


def has_patched() -> bool:
    return bool(_originals)


def patch() -> contextlib.AbstractContextManager[Any]:
    """Put pkdtree's classes under the public names of SciPy, scikit-learn and pykdtree.

    Call it before importing the library to speed up: a module that has already run
    ``from scipy.spatial import KDTree`` keeps SciPy's class. Those of the three that are installed
    are imported, and the change holds for every thread of this process. A scikit-learn that is
    too old, or too new to have a name that pkdtree imports, is left alone with a warning.

    Returns
    -------
    context manager
        The names are replaced at once. Used in a ``with`` statement, this restores them at its end.
        Another library that was imported inside the block keeps our classes.

    See Also
    --------
    KDTree : The class that replaces SciPy's.
    pkdtree.sklearn : The names that replace those of ``sklearn.neighbors``.
    pkdtree.cluster : Its ``DBSCAN`` and ``HDBSCAN`` replace scikit-learn's.
    pkdtree.pykdtree.KDTree : The class that replaces pykdtree's.

    Examples
    --------
    >>> import scipy.spatial
    >>> with pkdtree.patch():
    ...     scipy.spatial.KDTree([[0, 0], [3, 4]])
    <KDTree: 2 points in 2-D>
    >>> scipy.spatial.KDTree is pkdtree.KDTree
    False
    """
    left_alone = set()
    with contextlib.ExitStack() as undo:  # so that a failed import changes nothing
        for module, our_module, names in _REPLACEMENTS:
            library = module.partition(".")[0]
            if library in left_alone or importlib.util.find_spec(library) is None:
                continue
            try:
                ours = importlib.import_module(our_module)
            except (ImportError, AttributeError) as error:
                # Only our estimators depend on their library's version and its private names.
                warnings.warn(f"scikit-learn is not patched: {error}", stacklevel=2)
                left_alone.add(library)
                continue
            theirs = importlib.import_module(module)
            imported = set(sys.modules)
            for name in names or ours.__all__:
                before, after = getattr(theirs, name), getattr(ours, name)
                _originals.setdefault((module, name), before)
                undo.callback(_restore_copies, imported, name, before, after)
                undo.callback(setattr, theirs, name, before)
                setattr(theirs, name, after)
        return undo.pop_all()


def _restore_copies(imported: set[str], name: str, before: Any, after: Any) -> None:
    """Modules of the patched libraries that were first imported meanwhile have copied the name."""
    libraries = {module.partition(".")[0] for module, _, _ in _REPLACEMENTS}
    for module in set(sys.modules) - imported:
        namespace = getattr(sys.modules.get(module), "__dict__", {})
        if module.partition(".")[0] in libraries and namespace.get(name) is after:
            namespace[name] = before

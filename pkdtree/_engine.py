"""Chooses the compiled engine for this CPU."""

from __future__ import annotations

import importlib
import importlib.util
import os
from typing import TYPE_CHECKING, Any

__all__ = ["__version__", "build_info", "core"]
__version__ = "0.2.0"
_ENGINES = ["avx512", "avx2", "baseline"]  # a CPU that runs one runs those after it


def supported() -> list[str]:
    """The engines that this CPU can run, the fastest first."""
    try:
        best = importlib.import_module("._cpu", __package__).best
    except ModuleNotFoundError as error:
        raise ImportError(
            "pkdtree's compiled modules are not installed for this Python: "
            "run `pip install .` in the source folder"
        ) from error
    return _ENGINES[_ENGINES.index(best) :]


def _choose() -> str:
    forced = os.environ.get("PKDTREE_SIMD")
    if forced and forced not in supported():
        raise ImportError(f"PKDTREE_SIMD is {forced!r}, but this CPU supports {supported()}")
    wanted = [forced] if forced else supported()
    for name in wanted:
        if importlib.util.find_spec(f"._core_{name}", __package__):
            return name
    raise ImportError(
        f"this pkdtree was built without the engine for {' or '.join(wanted)}: "
        "install it again with `pip install . -C cmake.define.PKDTREE_ENGINES=all`"
    )


if TYPE_CHECKING:
    from . import _core_baseline as core
else:
    core = importlib.import_module(f"._core_{_choose()}", __package__)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=core.before_fork, after_in_child=core.after_fork_in_child)


def build_info() -> dict[str, Any]:
    """Describe the compiled engine that is in use.

    Returns
    -------
    dict
        ``"version"`` is pkdtree's version. ``"simd"`` is the instruction set: ``"avx512"``,
        ``"avx2"`` or ``"baseline"``. ``"openmp"`` says whether the engine was built with OpenMP.
        ``"workers"`` is the number of threads that a large call would use now by default.

    See Also
    --------
    KDTree : Its ``workers`` arguments set the number of threads for one call.

    Examples
    --------
    >>> sorted(build_info())
    ['openmp', 'simd', 'version', 'workers']
    """
    return {
        "version": __version__,
        "simd": core.simd,
        "openmp": core.openmp,
        "workers": core.default_workers(),
    }

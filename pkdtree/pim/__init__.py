"""A simulated processing-in-memory machine, which counts what a spatial workload would cost."""

from .._public import publish as _publish
from ._cost import Cost
from ._hardware import UPMEM, Hardware
from ._leaf_search import leaf_search
from ._machine import Machine

__all__ = ["UPMEM", "Cost", "Hardware", "Machine", "leaf_search"]

_publish(globals())

"""NumPy's dates and durations, as counts of one tick.

The arithmetic is on integers, since NumPy's own casts may wrap around near the ends of a range.
"""

from __future__ import annotations

import contextlib
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._labels import Labels, mismatch

_MONTHS = {"Y": 12, "M": 1}
_SECONDS = {"W": 604_800, "D": 86_400, "h": 3600, "m": 60, "s": 1} | {
    f"{prefix}s": Fraction(1, 1000**power) for power, prefix in enumerate("munpfa", 1)
}
_DAY, _MONTH = np.dtype("datetime64[D]"), np.dtype("datetime64[M]")
_MOST_COUNT = 2**63 - 1


def count_ticks(
    times: NDArray[Any], name: str, is_length: bool, labels: Labels
) -> tuple[NDArray[Any], Labels]:
    """Counts times, none of them NaT, in the labels' tick. Labels without one take theirs."""
    has_tick = np.datetime_data(times.dtype)[0] != "generic"
    if not has_tick and labels.unit is None:
        return times.astype(np.int64), labels
    labels = labels._replace(unit=(unit := labels.unit or times.dtype.name))
    if not labels.is_time:
        raise TypeError(mismatch(name, times.dtype, unit))
    wanted = np.dtype(unit.replace("datetime", "timedelta") if is_length else unit)
    if times.dtype.kind != wanted.kind or not np.can_cast(times.dtype, wanted, "same_kind"):
        raise TypeError(mismatch(name, times.dtype, wanted.name))
    counts = times.astype(np.int64)
    if not has_tick or times.dtype.name == wanted.name:
        return counts, labels
    try:
        return np.asarray(_converted(counts, times.dtype, wanted)), labels
    except OverflowError:
        raise ValueError(
            f"{name} is outside the range that can be converted from {times.dtype} to {wanted}"
        ) from None


def require_common_tick(parts: list[NDArray[Any]], tick: np.dtype[Any], name: str) -> None:
    """NumPy joins times in the finest of their ticks, even if that changes some of them."""
    for given in {part.dtype for part in parts if np.datetime_data(part.dtype)[0] != "generic"}:
        times = np.concatenate([part.ravel() for part in parts if part.dtype == given])
        with contextlib.suppress(OverflowError):
            if not np.any(_converted(times.astype(np.int64), given, tick) % 1):
                continue
        raise ValueError(
            f"{name} mixes ticks, and its times in {given} do not fit {tick}: give all one tick"
        )


def _converted(counts: Any, given: np.dtype[Any], wanted: np.dtype[Any]) -> Any:
    """What is left over becomes a fraction of a tick. Each month is a twelfth of its year."""
    # Months differ in length, so they meet the shorter ticks through the calendar's days.
    if _is_in_months(given) and not _is_in_months(wanted):
        counts, given = _first_days(counts, given), _DAY
    if _is_in_months(wanted) and not _is_in_months(given):
        days, part = _scaled(counts, _length(given) / _length(_DAY))
        _require_room(days, 4)  # for NumPy's calendar, and the days until the next month
        months = days.astype(_DAY).astype(_MONTH).astype(np.int64)
        start, end = _first_days(months, _MONTH), _first_days(months + 1, _MONTH)
        whole, rest = np.divmod(months, in_tick := int(_length(wanted)))
        return whole + (rest + (days - start + part) / (end - start)) / in_tick
    whole, part = _scaled(counts, _length(given) / _length(wanted))
    return whole + part


def _is_in_months(tick: np.dtype[Any]) -> bool:
    return np.datetime_data(tick)[0] in _MONTHS


def _length(tick: np.dtype[Any]) -> Fraction:
    """In months or in seconds."""
    unit, multiple = np.datetime_data(tick)
    return Fraction(_MONTHS.get(unit) or _SECONDS[unit]) * multiple


def _first_days(counts: Any, tick: np.dtype[Any]) -> Any:
    _require_room(counts, 31 * int(_length(tick)))
    return counts.astype(tick).astype(_DAY).astype(np.int64)


def _scaled(counts: Any, ratio: Fraction) -> tuple[Any, Any]:
    """The whole part of each product, and the rest. A whole ratio keeps integers as integers."""
    _require_room(counts, ratio.numerator)
    if max(ratio.numerator, ratio.denominator) > _MOST_COUNT:
        raise OverflowError
    if ratio.denominator == 1:
        return counts * ratio.numerator, 0
    whole, rest = np.divmod(counts * ratio.numerator, ratio.denominator)
    return whole, rest / ratio.denominator


def _require_room(counts: Any, factor: int) -> None:
    if int(np.abs(counts).max(initial=0)) * factor > _MOST_COUNT:
        raise OverflowError

"""Dates and durations are counted in the tick of the points, or refused."""

import datetime
import itertools
from fractions import Fraction

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import reference as ref
from numpy.testing import assert_allclose, assert_array_equal

import pkdtree.sklearn as sk
from pkdtree import GeoTree, KDTree, cluster

POINTS = np.random.default_rng(0).random((40, 2))
EPOCH = datetime.datetime(1970, 1, 1)
MONTHS = {"10Y": 120, "Y": 12, "3M": 3, "M": 1}
NANOSECONDS = {
    tick: int(np.array(1, f"m8[{tick}]").astype("m8[ns]").astype(np.int64))
    for tick in ("W", "5D", "D", "7h", "s", "us")
}


def test_times_are_counted_in_the_trees_tick():
    days = np.array([["2020-01-01"], ["2020-01-05"], ["2020-03-01"]], "M8[D]")
    fine, coarse = KDTree(days.astype("M8[ns]")), KDTree(days)
    assert_array_equal(fine.query(days), ([0, 0, 0], [0, 1, 2]))
    assert coarse.query(days[1] + np.timedelta64(12, "h")) == (0.5, 1)
    assert coarse.query([pd.Timestamp("2020-01-05 06:00")]) == (0.25, 1)
    for r in np.timedelta64(96, "h"), pd.Timedelta(days=4), datetime.timedelta(4):
        assert fine.query_pairs(r) == coarse.query_pairs(r) == {(0, 1)}
    assert coarse.query_pairs(np.timedelta64(95, "h")) == set()
    with pytest.raises(ValueError, match="outside the range"):
        fine.query(np.array(["3000-01-01"], "M8[D]"))
    for wrong in np.array([1], "m8[D]"), [1] * u.m:
        with pytest.raises(TypeError, match="could not be converted"):
            fine.query(wrong)
    with pytest.raises(TypeError, match="could not be converted"):
        fine.query_pairs(np.timedelta64(1, "M"))


@pytest.mark.filterwarnings("ignore:The 'generic' unit")  # NumPy is phasing such durations out
def test_plain_points_agree_with_any_tick():
    points, radius = np.arange(5)[:, None], np.timedelta64(2, "D")
    for given in radius, np.timedelta64(2):
        assert KDTree(points).query_ball_point([0], given) == [0, 1, 2]
    assert cluster.DBSCAN(radius, min_samples=5).fit(points).core_sample_indices_.tolist() == [2]
    for duration in datetime.timedelta(2), pd.Timedelta(2), pd.to_timedelta(["2s"]):
        with pytest.raises(TypeError, match="is a time, but the points are plain numbers"):
            KDTree(points).query_ball_point([0], duration)


@pytest.mark.parametrize("time", [np.timedelta64(1, "D"), datetime.timedelta(1), pd.Timedelta(1)])
def test_a_time_is_refused_where_it_has_no_meaning(time):
    tree = KDTree(POINTS)
    for call in (
        lambda: tree.query(POINTS, p=time),
        lambda: tree.query(POINTS, workers=time),
        lambda: cluster.HDBSCAN().fit(POINTS).dbscan_clustering(time),
        lambda: GeoTree([0], [0]).query_radius(0, 0, time),
    ):
        with pytest.raises(TypeError, match=r"is a time|must be an integer"):
            call()


def test_times_beside_numbers_are_refused():
    columns = {"t": np.array([1, 2], "M8[ms]"), "x": [0.5, 5]}
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    durations = {"t": np.array([1, 2], "m8[s]"), "x": [5, 7]}
    zoned = pd.DataFrame({"t": pd.to_datetime(columns["t"], utc=True)})
    tables = pd.DataFrame(columns), ref.polars().DataFrame(columns), pa.table(durations), zoned
    for table in *tables, rows, [[np.timedelta64(1, "s"), 5]]:
        for build in KDTree, sk.NearestNeighbors().fit:
            with pytest.raises(TypeError, match="has times beside other values"):
                build(table)


def test_times_among_objects_are_not_read_as_weights():
    weights = np.array([np.timedelta64(1, "s"), np.timedelta64(1000, "ms")], object)
    with pytest.raises(TypeError, match="has times beside other values"):
        sk.KDTree(POINTS[:2], sample_weight=weights)


def start_of(count, tick):
    """In nanoseconds since 1970, by Python's calendar."""
    if tick not in MONTHS:
        return count * NANOSECONDS[tick]
    year, month = divmod(count * MONTHS[tick], 12)
    return (datetime.datetime(1970 + year, 1 + month, 1) - EPOCH).days * NANOSECONDS["D"]


def ticks_until(nanoseconds, tick):
    if tick not in MONTHS:
        return float(Fraction(nanoseconds, NANOSECONDS[tick]))
    date = EPOCH + datetime.timedelta(nanoseconds // NANOSECONDS["D"])
    months = 12 * (date.year - 1970) + date.month - 1
    start, end = start_of(months, "M"), start_of(months + 1, "M")
    return float((months + Fraction(nanoseconds - start, end - start)) / MONTHS[tick])


def counted(times, tick):
    tree = KDTree(np.zeros((1, 1), f"M8[{tick}]"))
    return tree.points(tree.insert(times[:, None]))[:, 0]


@pytest.mark.parametrize(
    ("given", "tick"), list(itertools.product([*MONTHS, *NANOSECONDS], repeat=2))
)
def test_any_tick_is_converted_to_any_other(rng, given, tick):
    most = 80 * 365 * NANOSECONDS["D"] // start_of(1, given)
    counts = rng.integers(-most, most, 50)
    expected = [ticks_until(start_of(count, given), tick) for count in counts.tolist()]
    assert_allclose(counted(counts.astype(f"M8[{given}]"), tick), expected, 1e-15, 1e-15)


@pytest.mark.parametrize("tick", [*MONTHS, *NANOSECONDS])
@pytest.mark.parametrize("time", [pd.Timestamp.min, pd.Timestamp.max])
def test_a_time_at_the_end_of_its_range_does_not_wrap_around(tick, time):
    times = np.array([time.to_datetime64()])
    assert_allclose(counted(times, tick), [ticks_until(time.value, tick)], 1e-15)


@pytest.mark.parametrize(("inside", "outside"), [("1677-09-22", -1), ("2262-04-11", 1)])
def test_only_a_time_beyond_the_trees_range_is_refused(inside, outside):
    day = np.array([[inside]], "M8[D]")
    tree = KDTree(day.astype("M8[ns]"))
    assert tree.query(day)[0] == 0
    with pytest.raises(ValueError, match=r"outside the range .* to datetime64\[ns\]"):
        tree.query(day + np.timedelta64(outside, "D"))


@pytest.mark.parametrize(("given", "tick"), [("Y", "M"), ("M", "W"), ("D", "Y"), ("as", "W")])
def test_a_conversion_that_would_overflow_is_refused(given, tick):
    with pytest.raises(ValueError, match="outside the range that can be converted"):
        counted(np.array([2**62]).astype(f"M8[{given}]"), tick)


def test_a_duration_in_months_is_a_share_of_a_year():
    tree = KDTree(np.array([["2020"], ["2022"]], "M8[Y]"))
    assert tree.query_pairs(np.timedelta64(24, "M")) == {(0, 1)}
    assert tree.query_pairs(np.timedelta64(23, "M")) == set()
    assert tree.query_ball_point(np.array(["2020-07"], "M8[M]"), np.timedelta64(6, "M")) == [0]


@pytest.mark.parametrize("days", [10**7, 10**8 - 1, 10**8, 2 * 10**8, datetime.timedelta.max.days])
def test_a_long_duration_of_python_does_not_wrap_around(days):
    tree = KDTree(np.array([[0], [days], [2 * days + 1]]).astype("M8[D]"))
    assert tree.query_pairs(datetime.timedelta(days, 1)) == {(0, 1)}


@pytest.mark.filterwarnings("ignore:The 'generic' unit")
def test_an_empty_batch_needs_no_tick():
    none = np.array([], "datetime64").reshape(0, 1)
    tree = KDTree(none)
    tree.insert(np.array([["2020-01-01"]], "M8[D]"))
    assert tree.query(none)[0].shape == (0,)
    assert tree.query(np.array(["2020-01-01T12"], "M8[h]")) == (0.5, 0)


@pytest.mark.parametrize("tick", MONTHS)
def test_an_instant_has_one_coordinate_in_whatever_tick_it_comes(tick):
    months = np.arange(-600, 900).astype("M8[M]")
    for finer in "D", "s":
        assert_array_equal(counted(months.astype(f"M8[{finer}]"), tick), counted(months, tick))


@pytest.mark.parametrize(
    "times",
    [
        [datetime.timedelta(1), datetime.timedelta.max],
        [pd.Timestamp("2020-01-02").as_unit("ns"), datetime.datetime(2500, 1, 1)],
        [np.datetime64("2020-01-02", "ns"), np.datetime64("1500-01-01")],
        [np.datetime64("2020-02"), np.datetime64(2600, "W")],
    ],
)
def test_a_list_of_times_that_share_no_tick_is_refused(times):
    with pytest.raises(ValueError, match="mixes ticks"):
        KDTree([[time] for time in times])


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
@pytest.mark.parametrize("kind", ["M8", "m8"])
def test_a_table_of_two_ticks_is_exact_or_refused(library, kind):
    table = {"pandas": pd.DataFrame, "pyarrow": pa.table}.get(library) or ref.polars().DataFrame
    fine, far = np.array([5000, 9000], f"{kind}[ns]"), np.array([1, 10**14], f"{kind}[ms]")
    tree = KDTree(np.zeros((1, 2), f"{kind}[us]"))
    ids = tree.insert(table({"a": fine, "b": np.array([1, 7], f"{kind}[ms]")}))
    assert tree.points(ids).tolist() == [[5, 1000], [9, 7000]]
    with pytest.raises(ValueError, match="mixes ticks"):
        tree.insert(table({"a": np.array([1, 2], f"{kind}[ns]"), "b": far}))


def test_columns_of_times_may_share_a_name():
    columns = list(np.array([[1, 2], [6, 7]], "M8[ms]"))
    assert KDTree(pa.table(columns, names=["t", "t"])).data.tolist() == [[1, 6], [2, 7]]


def test_a_missing_duration_of_pandas_is_refused_as_such():
    with pytest.raises(ValueError, match="holds NaT"):
        KDTree([[pd.Timedelta(1, "D")], [pd.NaT]])


def test_a_list_of_times_takes_the_finest_of_their_ticks():
    times = [[np.datetime64("1970-02")], [datetime.date(1970, 1, 3)], [np.datetime64(5, "h")]]
    assert KDTree(times).data.ravel().tolist() == [31 * 24, 48, 5]


@pytest.mark.filterwarnings("ignore:The 'generic' unit")
@pytest.mark.parametrize("kind", [np.datetime64, np.timedelta64])
def test_a_missing_time_is_refused_as_such(kind):
    for times in [[kind("NaT")]], [[kind("NaT", "D")], [kind(1, "s")]]:
        with pytest.raises(ValueError, match="holds NaT"):
            KDTree(times)

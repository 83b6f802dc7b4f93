"""Input gives the result of a clean array, or is refused, whatever it says about itself."""

import collections
import copy
import pickle

import astropy.units as u
import dask.array as da
import numpy as np
import pandas as pd
import pint
import pyarrow as pa
import pytest
import reference as ref
import xarray as xr
from astropy.coordinates import Latitude, Longitude
from astropy.table import MaskedColumn, Table
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import pkdtree
import pkdtree.pykdtree
import pkdtree.sklearn as sk
from pkdtree import GeoTree, KDTree, RTree, cluster, neighbor_list

POINTS = np.random.default_rng(0).random((40, 2))
PINT = pint.UnitRegistry()

# Each takes the points to store, and returns a function of queries with a result to compare.
SEARCHES = {
    "query": lambda a: lambda q: KDTree(a).query(q)[1],
    "on a machine": lambda a: lambda q: KDTree(a, backend=pkdtree.pim.Machine(2)).query(q)[1],
    "pickled": lambda a: lambda q: pickle.loads(pickle.dumps(KDTree(a))).query(q)[1],
    "copied": lambda a: lambda q: copy.copy(KDTree(a)).query(q)[1],
    "query_radius": lambda a: lambda q: KDTree(a).query_radius(q, 0.2).counts,
    "query_ball_point": lambda a: lambda q: KDTree(a).query_ball_point(q, 0.2, return_length=True),
    "count_box": lambda a: lambda q: KDTree(a).count_box([0, 0], q),
    "principal_axes": lambda a: lambda q: KDTree(a).principal_axes(q, r=0.2).counts,
    "insert": lambda a: lambda q: (t := KDTree(a)).points(t.insert(q)).round(9),
    "move": lambda a: lambda q: (t := KDTree(a)).move(range(len(q)), q) or t.data.round(9),
    "first insert": lambda a: lambda q: ((t := KDTree(POINTS[:0])).insert(a), t.query(q)[1])[1],
    "R-tree": lambda a: lambda q: pickle.loads(pickle.dumps(RTree(a, a))).query(q)[1],
    "pykdtree": lambda a: lambda q: pkdtree.pykdtree.KDTree(a).query(q)[1],
    "BallTree": lambda a: lambda q: pickle.loads(pickle.dumps(sk.BallTree(a))).query(q)[1],
    "NearestNeighbors": lambda a: lambda q: sk.NearestNeighbors().fit(a).kneighbors(q)[1],
    "KernelDensity": lambda a: lambda q: sk.KernelDensity().fit(a).score_samples(q).round(9),
    "LocalOutlierFactor": lambda a: lambda q: sk.LocalOutlierFactor(novelty=True).fit(a).predict(q),
}
searches = pytest.mark.parametrize("search", SEARCHES.values(), ids=SEARCHES)
FITS = [
    cluster.DBSCAN().fit,
    cluster.DBSCAN(metric="canberra").fit,
    cluster.HDBSCAN().fit,
    cluster.DensityPeaks(0.1, n_clusters=2).fit,
    cluster.linkage,
    sk.NearestNeighbors(metric="canberra").fit,
    lambda points: neighbor_list(points, 0.1),
]
TABLES = {
    "pandas": lambda a, names: pd.DataFrame(a, columns=list(names)),
    "polars": lambda a, names: ref.polars().DataFrame(dict(zip(names, a.T, strict=True))),
    "arrow": lambda a, names: pa.table(dict(zip(names, a.T, strict=True))),
    "xarray": lambda a, names: xr.DataArray(a, {"axis": list(names)}, ("point", "axis")),
}


@searches
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_swapped_columns_are_refused(search, table):
    queries = POINTS[:9] + 0.01
    assert_array_equal(search(table(POINTS, "xy"))(table(queries, "xy")), search(POINTS)(queries))
    if search in (SEARCHES[n] for n in ("NearestNeighbors", "KernelDensity", "LocalOutlierFactor")):
        return  # scikit-learn's estimators have their own rule, which the next test covers
    with pytest.raises(ValueError, match=r"columns \['y', 'x'\], but the points have \['x', 'y'\]"):
        search(table(POINTS, "xy"))(table(queries, "yx"))
    assert_array_equal(search(table(POINTS, "xy"))(table(queries, "ab")), search(POINTS)(queries))


@pytest.mark.parametrize("name", ["NearestNeighbors", "KernelDensity", "LocalOutlierFactor"])
@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
@pytest.mark.filterwarnings("ignore:X .* feature names")
def test_estimators_refuse_swapped_columns(name, table):
    with pytest.raises(ValueError, match=r"same order|in that order"):
        SEARCHES[name](table(POINTS, "xy"))(table(POINTS, "yx"))


def test_rows_trees_and_deletions_have_columns_too():
    frame = pd.DataFrame(POINTS, columns=["x", "unit"])
    tree, swapped = KDTree(frame), frame[["unit", "x"]]
    assert tree.query(frame.iloc[3]) == (0, 3)
    for call in (
        lambda: tree.query(swapped.iloc[3]),
        lambda: tree.delete_points(swapped),
        lambda: tree.count_neighbors(KDTree(swapped), 1),
    ):
        with pytest.raises(ValueError, match="put them in that order"):
            call()
    assert len(tree) == 40


def test_the_stored_labels_still_apply():
    named, timed = pickle.loads((ref.FIXTURES / "labels-5.pickle").read_bytes())
    with pytest.raises(ValueError, match="put them in that order"):
        named.query(pd.DataFrame({"y": [0], "x": [1]}))
    assert timed.query(np.array(["1970-01-02"], "M8[D]")) == (0, 1)


HIDDEN = POINTS[3, 1] == POINTS
MASKED = {
    "numpy": lambda mask: np.ma.array(POINTS, mask=mask),
    "rows": lambda mask: list(np.ma.array(POINTS, mask=mask)),
    "entries": lambda mask: [list(row) for row in np.ma.array(POINTS, mask=mask)],
    "astropy": lambda mask: Masked(POINTS * u.m, mask),
    "column": lambda mask: MaskedColumn(POINTS, mask=mask, unit="m"),
}


@searches
@pytest.mark.parametrize("masked", MASKED.values(), ids=MASKED)
def test_masked_entries_are_refused(search, masked):
    for stored, queries in (masked(HIDDEN), POINTS), (POINTS, masked(HIDDEN)):
        with pytest.raises(ValueError, match=r"masked entries \(first in row 3\)"):
            search(stored)(queries)
    whole = masked(HIDDEN & False)
    assert_array_equal(search(whole)(whole), search(POINTS)(POINTS))


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("masked", MASKED.values(), ids=MASKED)
def test_masked_entries_are_not_clustered(fit, masked):
    with pytest.raises(ValueError, match=r"masked entries \(first in row 3\)"):
        fit(masked(HIDDEN))


@searches
@pytest.mark.parametrize("units", [u, PINT], ids=["astropy", "pint"])
def test_units_are_converted_or_refused(search, units):
    queries = POINTS[:9] + 0.01
    expected = search(POINTS)(queries)
    assert_array_equal(search(POINTS * units.km)(1000 * queries * units.m), expected)
    assert_array_equal(search(POINTS * units.km)(list(1000 * queries * units.m)), expected)
    with pytest.raises(TypeError, match="could not be converted to 'km'"):
        search(POINTS * units.km)(queries * units.s)


def test_a_unit_that_is_only_text_must_be_the_same():
    tree = KDTree(xr.DataArray(POINTS, attrs={"units": "m"}))
    assert tree.query(xr.DataArray(POINTS[5], attrs={"units": "metres"})) == (0, 5)
    with pytest.raises(TypeError, match="'km', which could not be converted"):
        tree.query(xr.DataArray(POINTS[5], attrs={"units": "km"}))


WITH_LENGTHS = [
    lambda a, r: KDTree(a).query(a, 3, distance_upper_bound=r)[1],
    lambda a, r: KDTree(a, boxsize=8 * r).query_radius(a, r).counts,
    lambda a, r: KDTree(a).query_pairs(r, output_type="ndarray"),
    lambda a, r: KDTree(a).count_neighbors(KDTree(a), [r, 2 * r]),
    lambda a, r: RTree(a, a).query_radius(a, r).counts,
    lambda a, r: neighbor_list(a, r, cell=8 * r).j,
    lambda a, r: cluster.DBSCAN(r, min_samples=3).fit(a).labels_,
    lambda a, r: cluster.DensityPeaks(r, min_delta=2 * r).fit(a).labels_,
    lambda a, r: sk.KDTree(a).query_radius(a, r, count_only=True),
    lambda a, r: sk.NearestNeighbors().fit(a).radius_neighbors_graph(radius=r).indptr,
    lambda a, r: pkdtree.pykdtree.KDTree(a).query(a, 3, distance_upper_bound=r)[1],
]


@pytest.mark.parametrize("call", WITH_LENGTHS)
def test_lengths_take_the_unit_of_the_points(call):
    assert_array_equal(call(POINTS * u.km, 150 * u.m), call(POINTS, 0.15))
    seconds = (POINTS * 1000).astype(np.int64)
    assert_array_equal(call(seconds.astype("M8[s]"), np.timedelta64(3, "m")), call(seconds, 180))


def test_units_that_cannot_be_converted_are_refused():
    with pytest.raises(ValueError, match="build both trees in one unit"):
        KDTree(POINTS * u.km).query_ball_tree(KDTree(POINTS * u.m), 1)
    with pytest.raises(TypeError, match="HDBSCAN takes it as a plain number"):
        cluster.HDBSCAN(cluster_selection_epsilon=1 * u.m).fit(POINTS * u.km)


STAMPS = 1_700_000_000_000_000_000 + np.arange(1000)
STAMP_FORMS = [
    lambda t: t[:, None],
    lambda t: t[:, None].astype("M8[ns]"),
    lambda t: t[:, None].astype("u8"),
    lambda t: [[0.5, stamp] for stamp in t.tolist()],
    lambda t: pd.DataFrame({"x": 0.5, "t": t}),
    lambda t: ref.polars().DataFrame({"x": np.full(len(t), 0.5), "t": t}),
    lambda t: pa.table({"x": np.full(len(t), 0.5), "t": t}),
]


@pytest.mark.parametrize("form", STAMP_FORMS)
def test_whole_numbers_that_rounding_would_spoil_are_refused(form):
    def spaced(step):
        return form(STAMPS[0] + step * np.arange(1000))

    for build in KDTree, sk.KDTree, cluster.DBSCAN().fit:
        for step in 100, 1000:  # merged, and only moved
            with pytest.raises(ValueError, match="float64 would round"):
                build(spaced(step))
    day = spaced(86_401 * 10**6)
    tree = KDTree(day)
    assert_array_equal(tree.query(day)[1], np.arange(1000))
    assert len(KDTree(spaced(256))) == 1000  # nothing is rounded
    assert tree.insert(form(STAMPS[:1] + 10**6)).tolist() == [1000]
    with pytest.raises(ValueError, match="float64 would round"):
        tree.delete_points(form(STAMPS[:2]))


@pytest.mark.parametrize("dtype", ["u1", "i1", "i8"])
def test_flags_are_not_taken_for_ids(dtype):
    tree, flags = KDTree(POINTS[:6]), np.array([0, 0, 0, 0, 1, 1], dtype)
    with pytest.raises(ValueError, match="could be ids or flags"):
        tree.delete(flags)
    assert (tree.delete(flags.astype(bool)), tree.ids.tolist()) == (2, [0, 1, 2, 3])
    assert tree.delete(np.array([0, 1], dtype)) == 2


def test_places_that_say_they_are_something_else_are_refused():
    along = {name: xr.DataArray([1.0, 2.0], dims=name) for name in "xy"}
    for lat, lon, words in [
        (Longitude([10], "deg"), [0], "lat is labelled as a longitude"),
        ([0], Latitude([10], "deg"), "lon is labelled as a latitude"),
        (xr.DataArray([1], attrs={"units": "degrees_east"}), [0], "labelled as a longitude"),
        ([0], xr.DataArray([1], attrs={"units": "deg_N"}), "labelled as a latitude"),
        ([0], [-999], "between -720 and 720"),
        (along["y"], along["x"], "xarray.broadcast"),
        (MaskedColumn([1, 0], mask=[0, 1], unit="rad"), [0, 0], "masked entries"),
    ]:
        with pytest.raises(ValueError, match=words):
            GeoTree(lat, lon)
    assert GeoTree(Latitude([10], "deg"), Longitude([0.5], "cycle")).query(10, -540)[0] == 0


def test_a_grid_of_places_takes_a_mask_of_its_shape():
    lat, lon = np.meshgrid([0, 10, 20], [0, 10])
    tree = pickle.loads(pickle.dumps(GeoTree(lat, lon)))
    assert tree.query(0, 0, mask=(lat == 20) & (lon == 10))[1] == 5
    with pytest.raises(ValueError, match="one-dimensional"):
        tree.query(0, 0, mask=(lat == 20).T)


def test_haversine_takes_radians():
    for fit in (
        lambda places: sk.BallTree(places, metric="haversine"),
        sk.NearestNeighbors(metric="haversine").fit,
        cluster.DBSCAN(metric="haversine").fit,
    ):
        with pytest.raises(ValueError, match=r"row 1 has the latitude 51\.5"):
            fit([[6.2, 0], [51.5, 0]])
    tree = sk.BallTree([[50, 0], [60, 0]] * u.deg, metric="haversine")
    assert_allclose(tree.query([[51, 0]] * u.deg)[0], np.radians(1))


def test_nothing_is_borrowed():
    points, targets = POINTS.copy(), POINTS[:, 0].copy()
    tree, theirs, ball = KDTree(points), pkdtree.pykdtree.KDTree(points), sk.BallTree(points)
    density, model = (
        sk.KernelDensity(bandwidth=1e-3).fit(points),
        sk.KNeighborsRegressor(n_neighbors=1),
    )
    model.fit(points, targets)
    points += 100
    targets += 100
    for kept in tree.data, ball.data:
        assert_array_equal(kept, POINTS)
    assert not theirs.query(POINTS, sqr_dists=True)[0].any()
    assert density.sample(5, random_state=0).max() < 2
    assert_array_equal(model.predict(POINTS), POINTS[:, 0])


def test_common_mistakes_are_named_with_their_cure():
    records = np.zeros(3, [("x", "f8"), ("y", "f8")])
    for table in records, Table(records), np.ma.array(records):
        with pytest.raises(TypeError, match=r"named fields.*np\.column_stack"):
            KDTree(table)
    with pytest.raises(ValueError, match=r"np\.column_stack\(\(x, y, z\)\)"):
        KDTree(tuple(np.zeros((3, 50)))).query([0, 0, 0])
    with pytest.raises(TypeError, match=r"takes no 'metric': use pkdtree\.sklearn\.KDTree"):
        KDTree(POINTS, metric="manhattan")


def test_a_file_is_the_same_with_labels_and_without(tmp_path):
    KDTree(POINTS * u.km).save(tmp_path / "labelled")
    KDTree(POINTS).save(tmp_path / "bare")
    assert (tmp_path / "labelled").read_bytes() == (tmp_path / "bare").read_bytes()


def test_names_count_in_any_row_of_any_list_and_in_a_boxsize():
    frame, swapped = pd.DataFrame(POINTS, columns=["x", "y"]), collections.namedtuple("P", "y x")
    row = swapped(0.0, 1.0)
    for rows in [[1.0, 0.0], row], collections.deque([row]), [[row]], [np.zeros((1, 2)), [row]]:
        with pytest.raises(ValueError, match="put them in that order"):
            KDTree(frame).query(rows)
    with pytest.raises(ValueError, match="put them in that order"):
        KDTree(frame, boxsize=pd.Series({"y": 2, "x": 3}))
    assert KDTree(frame, boxsize=pd.Series({"x": 2, "y": 3})).boxsize.tolist() == [2, 3]
    with pytest.raises(ValueError, match="put them in that order"):
        neighbor_list(frame, 0.1, cell=pd.Series({"y": 2, "x": 3}))
    late = KDTree(np.empty((0, 2)), boxsize=pd.Series({"Lx": 2, "Ly": 2}))
    late.insert(frame)
    with pytest.raises(ValueError, match="put them in that order"):
        late.query(row)


def test_a_mask_of_a_square_grid_goes_by_the_names_of_its_axes():
    lat, lon = xr.broadcast(xr.DataArray([0, 10], dims="y"), xr.DataArray([0, 10], dims="x"))
    mask = (lat == 0) & (lon == 10)
    for tree in GeoTree(lat, lon), GeoTree(lat.values, lon):
        for given in mask, mask.T, mask.T.rename(x="lon"):
            assert tree.query(0, 0, mask=given)[1] == 1


def test_a_unit_is_refused_where_it_has_no_meaning():
    with pytest.raises(TypeError, match="eps has the unit 'm'"):
        cluster.DBSCAN(1 * u.m, metric="cosine").fit(POINTS * u.km)
    model = sk.NearestNeighbors(metric="cosine").fit(POINTS * u.km)
    with pytest.raises(TypeError, match="radius has the unit 'm'"):
        model.radius_neighbors(POINTS[:1], 100 * u.m)
    found = (model.radius_neighbors(POINTS[:1], r)[1][0].tolist() for r in (0.1, 0.1 * u.one))
    assert next(found) == next(found)


def test_weights_may_have_any_unit():
    tree, weights = KDTree(POINTS), np.arange(40.0)
    found = (tree.count_neighbors(tree, 0.5, weights=w) for w in (weights, weights * u.kg))
    assert next(found) == next(found)


def test_estimators_that_scikit_learn_fits_keep_the_rules():
    points = POINTS * u.km
    model = sk.NearestNeighbors(metric="sqeuclidean").fit(points)
    points += 100 * u.km
    assert_array_equal(model.kneighbors(POINTS * 1000 * u.m, 1)[1].ravel(), np.arange(40))
    weighted = cluster.DBSCAN(1e-9, min_samples=2, metric="canberra").fit(POINTS, sample_weight=2)
    assert_array_equal(weighted.labels_, np.arange(40))
    classifier = sk.KNeighborsClassifier(metric="canberra").fit(POINTS, np.arange(40) % 2)
    with pytest.raises(ValueError, match="masked entries"):
        classifier.predict(MASKED["numpy"](HIDDEN))


def test_rows_in_a_list_and_lazy_arrays_show_what_they_are():
    frame = pd.DataFrame(POINTS, columns=["x", "y"])
    swapped = frame[["y", "x"]]
    for rows in [frame.iloc[0], swapped.iloc[0]], list(swapped.itertuples(index=False)):
        with pytest.raises(ValueError, match="put them in that order"):
            KDTree(frame).query(rows)
    with pytest.raises(ValueError, match="masked entries"):
        KDTree(da.ma.masked_array(da.from_array(POINTS), HIDDEN))
    with pytest.raises(ValueError, match="float64 would round"):
        cluster.DBSCAN().fit(pd.DataFrame({"t": pd.array(STAMPS, "Int64"), "x": 0.0}))


def test_attributes_that_only_have_a_familiar_name_mean_nothing():
    class Grid(np.ndarray):
        columns = 2

        def mask(self):
            raise AssertionError

        unit = magnitude = mask

    class Two:
        def __index__(self):
            return 2

    found = KDTree(POINTS.view(Grid), Two()).query(POINTS, Two(), workers=Two())
    assert_array_equal(found, KDTree(POINTS).query(POINTS, np.array([np.int8(1), 2], object)))


def test_a_conversion_that_would_be_wrong_is_refused():
    with pytest.raises(TypeError, match="could not be converted"):
        KDTree(PINT.Quantity(POINTS, "degC")).query_pairs(0.1 * PINT.K)
    with pytest.raises(TypeError, match="could not be converted"):
        KDTree(POINTS * u.Unit(u.pc / 0.677)).query(POINTS * u.pc)


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_tables_in_a_list_have_their_columns_checked(table):
    with pytest.raises(ValueError, match="put them in that order"):
        KDTree(table(POINTS, "xy")).query([table(POINTS, "yx")])

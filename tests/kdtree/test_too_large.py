"""A result that cannot fit is refused after about the work that would fill the memory."""

import json
import re
import sys

import pytest
import reference as ref

pytestmark = [
    pytest.mark.resources,
    pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits"),
]

CAP = 2**28
PRELUDE = f"""
    import json, resource
    from pkdtree._engine import core
    n = int(sys.argv[2])
    points = rng.random((n, 3))
    tree, boxes = pkdtree.KDTree(points), pkdtree.RTree(points, points)
    few, everywhere = pkdtree.KDTree(points[: n // 5]), (points - 0.4, points + 0.4)
    backwards = pkdtree.KDTree(np.arange(float(n))[::-1, None])
    periodic, places = pkdtree.KDTree(points, boxsize=1), pkdtree.GeoTree(*points.T[:2])
    tree.query(points, 2, workers=2)  # so that the threads exist
    used = 4096 * int(open("/proc/self/statm").read().split()[0])
    resource.setrlimit(resource.RLIMIT_AS, (used + {CAP},) * 2)
"""
CALLS = [
    "tree.query_radius(points, 0.3, workers=2)",
    "tree.query_radius(points, 0.3, mask=points[:, 0] > 0.2, return_distance=True, workers=2)",
    "tree.query_radius(points, 2, max_neighbors=2000, workers=2)",
    "tree.query_ball_point(points, 0.3, workers=2)",
    "tree.query_ball_tree(tree, 0.3, workers=2)",
    "tree.query_ball_tree(few, 0.3, workers=2)",
    "tree.query_pairs(0.3, workers=2)",
    "backwards.query_pairs(n, output_type='ndarray', workers=2)",
    "tree.sparse_distance_matrix(tree, 0.3, output_type='coo_array', workers=2)",
    "tree.query_box(*everywhere, workers=2)",
    "periodic.query_box(*everywhere, workers=2)",
    "boxes.query_box(*everywhere, workers=2)",
    "boxes.query_radius(points, 0.3, workers=2)",
    "places.query_pairs(3e4, workers=2)",
    "places.query_radius(*points.T[:2], 3e4, workers=2)",
    "pkdtree.neighbor_list(points, 0.3, workers=2)",
]


@pytest.mark.parametrize("n", [100_000, 400_000])
def test_the_work_follows_the_memory_and_not_the_result(n):
    code = """
    import scipy.sparse
    for call in json.loads(sys.argv[1]):
        before = core.work()
        try:
            eval(call)
        except MemoryError as error:
            work = {name: count - before[name] for name, count in core.work().items()}
            print(json.dumps([str(error), work["packed"] + work["walked"], work["measured"]]))
    """
    lines = ref.run_python(PRELUDE + code, json.dumps(CALLS), n).splitlines()
    for call, (message, queries, measured) in zip(CALLS, map(json.loads, lines), strict=True):
        assert re.search(r"needs (more than )?\d+ bytes", message), call
        # The memory holds CAP / 8 hits at most, and a row has at least 2,000.
        assert queries < 3 * CAP / 8 / 2000, call
        assert measured < 10 * CAP / 8, call


def test_a_result_that_fits_only_without_its_buffers_is_not_refused():
    code = """
    print(len(tree.query_pairs(0.089, output_type="ndarray", workers=2)))
    print((tree.count_neighbors(tree, 0.089) - n) // 2)
    """
    # A thread that first allocates after the limit is set would take 64 MB of it for an arena.
    output = ref.run_python(PRELUDE + code, "", 10**5, MALLOC_ARENA_MAX="1")
    found, expected = map(int, output.split())
    assert found == expected > 0.78 * CAP / 16


def test_the_size_is_a_lower_bound_however_the_rows_differ():
    code = """
    uneven = pkdtree.KDTree(np.vstack([np.zeros((20_000, 3)), rng.random((200_000, 3))]))
    try:
        uneven.query_pairs(0, workers=1)
    except MemoryError as error:
        print(error)
    """
    message = ref.run_python(PRELUDE + code, "", 100)
    size = int(re.search(r"needs more than (\d+) bytes", message)[1])
    assert CAP / 2 < size < 16 * (20_000 * 19_999 // 2)
    assert message.count("bytes") == 1

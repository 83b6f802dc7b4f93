"""The choice of instruction set, and threads."""

import importlib.metadata
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference as ref

import pkdtree

FINGERPRINT = """
    import hashlib
    digest = hashlib.sha256()
    workers = int(sys.argv[1])
    for m, dtype in [(2, np.float32), (3, np.float64), (11, np.float64)]:
        tree = pkdtree.KDTree(rng.random((100_000, m)).round(2).astype(dtype), workers=workers)
        tree.insert(rng.random((30_000, m)) ** 4, workers=workers)
        tree.delete(rng.integers(0, tree.n, 40_000), workers=workers)
        queries = rng.random((3000 if m < 4 else 100, m))
        for options in [{}, {"k": 12}, {"k": 3, "p": 1}, {"k": 2, "eps": 1}]:
            for array in tree.query(queries, workers=workers, **options):
                digest.update(array)
        digest.update(tree.query_box(queries, queries + 0.1, workers=workers).indices)
    print(digest.hexdigest())
"""


def test_every_path_and_worker_count_gives_the_same_bits():
    runs = [("", 1), ("", 2), ("", 8), ("baseline", 2)]
    assert len({ref.run_python(FINGERPRINT, count, PKDTREE_SIMD=simd) for simd, count in runs}) == 1


def test_the_portable_path_can_be_forced():
    code = "print(pkdtree.build_info()['simd'])"
    assert ref.run_python(code, PKDTREE_SIMD="baseline") == "baseline"
    with pytest.raises(AssertionError, match="PKDTREE_SIMD is 'mmx'"):
        ref.run_python(code, PKDTREE_SIMD="mmx")


def test_the_version_is_the_installed_one():
    assert pkdtree.build_info()["version"] == importlib.metadata.version("pkdtree")


def test_omp_num_threads_limits_the_default():
    assert ref.run_python("print(pkdtree.build_info()['workers'])", OMP_NUM_THREADS="1") == "1"


def test_threadpoolctl_limits_the_default():
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        assert pkdtree.build_info()["workers"] == 1


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_affinity_limits_the_default():
    code = """
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(pkdtree.build_info()["workers"])
    """
    assert ref.run_python(code) == "1"


def test_a_query_sees_a_whole_batch_or_none_of_it(rng):
    tree = pkdtree.KDTree(rng.random((20_000, 2)))
    batch = rng.random((3000, 2))

    def update():
        for _ in range(40):
            assert tree.delete(tree.insert(batch)) == 3000

    def count():
        return {tree.count_box([0, 0], [1, 1]) for _ in range(500)}

    with ThreadPoolExecutor(4) as pool:
        updates = [pool.submit(update) for _ in range(2)]
        counts = [pool.submit(count) for _ in range(2)]
        assert [future.result() for future in updates] == [None, None]
        assert set.union(*(future.result() for future in counts)) <= {20_000, 23_000, 26_000}
    tree.validate()
    assert np.array_equal(tree.ids, np.arange(20_000))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_work_in_parallel():
    code = """
        import os, signal
        points = rng.random((100_000, 3))
        work = lambda: (pkdtree.KDTree(points, workers=2).query(points, workers=2)[0] == 0).all()
        assert work()
        if (child := os.fork()) == 0:
            signal.alarm(30)
            os._exit(0 if work() else 1)
        print(os.waitpid(child, 0)[1], work())
    """
    assert ref.run_python(code) == "0 True"

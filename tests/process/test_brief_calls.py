"""A call keeps the GIL only if it is small. No clock is read: Python never takes the GIL away."""

import pytest
import reference as ref

CODE = """
    import threading
    same = pkdtree.KDTree(np.zeros((2_000_000, 3)))
    spread = pkdtree.KDTree(rng.random((50_000, 3)))
    one = rng.random((1, 3))
    call, go, ran = compile(sys.argv[1], "", "eval"), threading.Event(), []
    sys.setswitchinterval(1000)
    other = threading.Thread(target=lambda: (go.wait(), ran.append(1)))
    other.start()
    go.set()
    for _ in range(100_000):
        if ran:
            break
        eval(call)
    print(bool(ran))
    other.join()
"""


@pytest.mark.resources
@pytest.mark.skipif(ref.FREE_THREADED, reason="there is no GIL to keep")
@pytest.mark.parametrize(
    ("call", "releases"),
    [
        ("spread.query(one)", False),
        ("spread.query_radius(one, 0.01)", False),
        ("same.query_radius(one, 2, sort=True)", True),
        ("spread.insert(np.tile(one, (2, 1)))", True),
    ],
)
def test_only_small_calls_keep_the_gil(call, releases):
    assert ref.run_python(CODE, call) == str(releases)

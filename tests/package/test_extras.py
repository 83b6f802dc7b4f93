"""Optional dependencies, and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import reference as ref

import pkdtree.plot
from pkdtree import KDTree, cluster, pim


@pytest.mark.parametrize(
    ("hidden", "use", "extra"),
    [
        ("sklearn", "sklearn", "sklearn"),
        ("dask", "dask", "dask"),
        ("numba", "numba", "numba"),
        ("matplotlib", "plot.cells(pkdtree.KDTree([[0, 0]]))", "plot"),
    ],
)
def test_a_missing_dependency_names_its_extra(hidden, use, extra):
    code = f"""
        assert not {{"scipy", "sklearn", "dask", "matplotlib", "numba"}} & set(sys.modules)
        sys.modules["{hidden}"] = None
        try:
            pkdtree.{use}
        except ImportError as error:
            print(error)
    """
    assert f"pkdtree[{extra}]" in ref.run_python(code)


def test_plots_draw_on_the_axes_that_they_are_given(rng):
    points, machine = rng.random((300, 2)), pim.Machine(8)
    figure, axes = plt.subplots(3)
    tree, peaks = KDTree(points, 10), cluster.DensityPeaks(0.1, n_clusters=4, backend=machine)
    assert pkdtree.plot.cells(tree, axes[0]) is axes[0]
    assert len(axes[0].collections[0].get_segments()) == tree.stats().leaves - 1
    assert pkdtree.plot.decision_graph(peaks.fit(points), axes[1]) is axes[1]
    assert [np.isfinite(line.get_ydata()).sum() for line in axes[1].lines] == [300, 4]
    assert pkdtree.plot.module_load(machine.last, axes[2]) is axes[2]
    assert axes[2].patches[0].get_data().values.mean() == pytest.approx(1)
    plt.close(figure)

"""Which of each library's tests reach our classes, and why a few of them must fail."""

from dataclasses import dataclass, field


@dataclass
class Suite:
    package: str
    tests: list[str]
    """Globs, from the package's folder."""
    expected: dict[str, str] = field(default_factory=dict)
    """The reason for each failure, by a test's name or by a glob of its name with parameters.

    In a glob, ``[[]`` stands for the bracket that opens the parameters.
    """
    private_names: dict[str, str] = field(default_factory=dict)
    """What the tests import that `patch` leaves alone, such as private names, and ours for it."""
    options: list[str] = field(default_factory=list)
    """For pytest."""


SUITES = {
    "scipy": Suite(
        "scipy",
        [
            "spatial/tests/test_kdtree.py",
            "spatial/tests/test_spherical_voronoi.py",
            "interpolate/tests/test_ndgriddata.py",
        ],
        {
            "test_kdtree_attributes": "asserts that the default leafsize is 10",
            "test_ckdtree_parallel": "asserts that workers=-1 fails when os.cpu_count() is None",
            "test_immutable": "asserts that `mins` and `maxes` are read-only; ours are copies",
        },
        {"scipy.spatial._ckdtree.cKDTreeNode": "pkdtree:cKDTreeNode"},
    ),
    "scikit-learn": Suite(
        "sklearn",
        [
            "neighbors/tests/test_*_tree.py",
            "neighbors/tests/test_graph.py",
            "neighbors/tests/test_kde.py",
            "neighbors/tests/test_lof.py",
            "neighbors/tests/test_neighbors.py",
            "neighbors/tests/test_neighbors_pipeline.py",
            "cluster/tests/test_dbscan.py",
            "cluster/tests/test_hdbscan.py",
            "feature_selection/tests/test_mutual_info.py",
            "manifold/tests/test_isomap.py",
            "manifold/tests/test_locally_linear.py",
            "semi_supervised/tests/test_label_propagation.py",
        ],
        {
            "test_*_tree_numerical_consistency[[]*": "asserts its trees' order in unsorted results",
            "test_k_and_radius_neighbors_duplicates": "asserts its order of ties",
            "test_hdbscan_sparse": "asserts its numbering of clusters, which follows its ties",
            "test_hdbscan_default_copy_warning": "asserts a warning that its default will change",
            "test_auto_algorithm": "asserts which of its own methods was chosen",
            "test_thread_safety": "asserts the counters of its own tree, which is never searched",
            "test_neighbors_metrics[[]*-minkowski]": "asserts that its kd-tree refuses weights",
        },
        {
            "sklearn.neighbors._ball_tree.BallTree": "pkdtree.sklearn:BallTree",
            "sklearn.neighbors._kd_tree.KDTree": "pkdtree.sklearn:KDTree",
            "sklearn.neighbors._ball_tree.BallTree64": "pkdtree.sklearn:BallTree",
            "sklearn.neighbors._kd_tree.KDTree64": "pkdtree.sklearn:KDTree",
        },
    ),
    "ase": Suite(
        "ase",
        [
            "test/neighbor/test_*.py",
            "test/**/test_structure_comparator.py",
            "test/test_cluster.py",
            "test/calculator/test_morse.py",
        ],
        private_names={"ase.neighborlist.neighbor_list": "pkdtree.ase:neighbor_list"},
        # ASE's tests turn warnings into errors, and NumPy 2.6 warns about this call of ASE's own.
        options=["-Wignore:numpy.dot received:DeprecationWarning:ase.utils.structure_comparator"],
    ),
    "hdbscan": Suite("hdbscan", ["tests/test_*.py"]),
    "imbalanced-learn": Suite(
        "imblearn",
        [
            "combine/tests/test_*.py",
            "over_sampling/**/test_*.py",
            "under_sampling/**/test_*.py",
            "utils/tests/test_validation.py",
        ],
    ),
}

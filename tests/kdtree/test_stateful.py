"""Any sequence of updates and queries, against brute force."""

import pickle
import random

import numpy as np
import reference as ref
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule
from numpy.testing import assert_array_equal

from pkdtree import KDTree, pim

batch_sizes = st.sampled_from([1, 1, 2, 40, 600, 3000, 10_000])


class Updates(RuleBasedStateMachine):
    workers = 1

    @initialize(
        shape=ref.shapes, seed=ref.seeds, n=ref.tree_sizes, m=ref.dimensions, dtype=ref.dtypes,
        leafsize=ref.leaf_sizes, alpha=st.sampled_from([0.3, 0.3, 0, 0.1, 0.5]),
    )  # fmt: skip
    def build(self, shape, seed, n, m, dtype, leafsize, alpha):
        points = ref.make_points(shape, seed, n, m, dtype)
        self.m, self.alpha = m, alpha
        self.tree = self.make_tree(points, leafsize, alpha, seed)
        self.model = ref.Model(points)

    @rule(shape=ref.shapes, seed=ref.seeds, n=batch_sizes, dtype=ref.dtypes)
    def insert(self, shape, seed, n, dtype):
        points = ref.make_points(shape, seed, n, self.m, dtype)
        assert_array_equal(
            self.tree.insert(points, workers=self.workers), self.model.insert(points)
        )

    @rule(seed=ref.seeds, n=batch_sizes)
    def delete(self, seed, n):
        ids = np.random.default_rng(seed).integers(0, max(1, self.model.n), min(n, self.model.n))
        assert self.tree.delete(ids, workers=self.workers) == self.model.delete(ids)

    @rule(shape=ref.shapes, seed=ref.seeds, n=batch_sizes, dtype=ref.dtypes)
    def jump(self, shape, seed, n, dtype):
        ids = np.random.default_rng(seed).permutation(self.model.ids)[:n]
        self.move(ids, ref.make_points(shape, seed, len(ids), self.m, dtype))

    @rule(
        seed=ref.seeds, every=st.sampled_from([1, 1, 3, 500]), step=st.sampled_from([0, 1e-4, 0.01])
    )
    def drift(self, seed, every, step):
        ids = self.model.ids[::every]
        self.move(
            ids, self.model.data[ids] + step * ref.make_points("skewed", seed, len(ids), self.m)
        )

    def move(self, ids, points):
        self.tree.move(ids, points, workers=self.workers)
        self.model.move(ids, points)

    @rule(share=st.sampled_from([0.001, 0.3, 0.9, 1]))
    def delete_oldest(self, share):
        ids = self.model.ids[: int(share * len(self.model.ids))]
        assert self.tree.delete(ids, workers=self.workers) == self.model.delete(ids)

    @rule(seed=ref.seeds, n=st.sampled_from([1, 20, 600]))
    def delete_points(self, seed, n):
        pool = np.vstack([self.model.data, ref.make_points("lattice", seed, 5, self.m)])
        points = np.random.default_rng(seed).choice(pool, n)
        found = self.tree.delete_points(points, workers=self.workers)
        assert_array_equal(found, self.model.delete_points(points))

    @rule(seed=ref.seeds, width=st.sampled_from([0, 0.2, 0.5]), outside=st.booleans())
    def delete_box(self, seed, width, outside):
        (center,) = ref.make_points("lattice", seed, 1, self.m)
        ids = self.model.in_box(center - width, center + width)
        ids = np.setdiff1d(self.model.ids, ids) if outside else ids
        self.model.delete(ids)
        found = self.tree.delete_box(
            center - width, center + width, outside=outside, workers=self.workers
        )
        assert_array_equal(found, ids)

    @rule(shape=ref.shapes, seed=ref.seeds, k=st.sampled_from([1, 6, 40]), p=ref.norms)
    def query(self, shape, seed, k, p):
        queries = ref.make_points(shape, seed, 5, self.m)
        ref.check_knn(self.tree, self.model, queries, k, p, workers=self.workers)
        ref.check_boxes(self.tree, self.model, queries - 0.2, queries, workers=self.workers)

    @rule(seed=ref.seeds, r=st.sampled_from([0, 0.1, 0.3]), p=ref.norms)
    def query_radius(self, seed, r, p):
        queries = ref.make_points("lattice", seed, 4, self.m)
        ref.check_radius(self.tree, self.model, queries, r, p, workers=self.workers)
        expected = sum(len(self.model.within(query, r, p)[1]) for query in queries)
        assert KDTree(queries).count_neighbors(self.tree, r, p) == expected

    @rule()
    def points(self):
        ids = self.model.ids[::7]
        assert_array_equal(self.tree.points(ids), self.model.data[ids])

    @invariant()
    def holds_the_right_points(self):
        ref.check_contents(self.tree, self.model)


class InSharedMemory(Updates):
    def make_tree(self, points, leafsize, alpha, seed):
        return KDTree(points, leafsize, alpha=alpha, workers=self.workers)

    @rule()
    def pickle(self):
        self.tree = pickle.loads(pickle.dumps(self.tree))

    @invariant()
    def is_balanced(self):
        assert self.tree.stats().max_imbalance <= self.alpha


class OnModules(Updates):
    workers = 2

    def make_tree(self, points, leafsize, alpha, seed):
        pick = random.Random(f"{seed} {points.shape} {leafsize} {alpha}").choice
        machine = pim.Machine(
            pick([1, 2, 7, 64, 300]),
            placement=pick(["hash", "hash", "subtree"]),
            cached_groups=pick([None, None, None, 0, 1, 2]),
            push_pull=pick([True, False]),
            counters=pick(["approximate", "approximate", "exact"]),
            chunk=pick([1, 1, 3, 16]),
            host_bytes=pick([None, None, 0, 2000]),
            seed=seed,
        )
        return KDTree(points, leafsize, alpha=alpha, backend=machine)

    @invariant()
    def is_as_balanced_as_its_counters_allow(self):
        assert self.tree.stats().max_imbalance <= ref.pim_imbalance_bound(self.alpha)


def as_test(machine, **attributes):
    case = type(machine.__name__, (machine,), attributes).TestCase
    case.settings = settings(max_examples=settings().max_examples // 2, stateful_step_count=16)
    return case


TestOneWorker = as_test(InSharedMemory, workers=1)
TestTwoWorkers = as_test(InSharedMemory, workers=2)
TestEightWorkers = as_test(InSharedMemory, workers=8)
TestOnModules = as_test(OnModules)

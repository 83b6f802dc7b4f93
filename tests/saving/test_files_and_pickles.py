"""Files, pickles and copies."""

import copy
import errno
import os
import pickle
import stat
import struct
import sys
from types import SimpleNamespace

import joblib
import memory
import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from pkdtree import GeoTree, KDTree, cKDTree
from pkdtree._stored import files

MAPPED = pytest.mark.parametrize("mmap", [False, True])


class Labeled(KDTree):
    __slots__ = ("slot",)

    def __init__(self, points, labels):
        super().__init__(points)
        self.labels = labels
        self.slot = 5
        self.itself = self


def check_usable(tree, model):
    queries = ref.make_points("lattice", 0, 5, tree.m)
    ref.check_knn(tree, model, queries, 4)
    ref.check_contents(tree, model)
    assert_array_equal(tree.insert(queries), model.insert(queries))
    assert tree.delete([0]) == model.delete([0])
    ref.check_contents(tree, model)


@given(
    ref.shapes,
    ref.seeds,
    ref.tree_sizes,
    ref.dimensions,
    ref.dtypes,
    ref.leaf_sizes,
    st.sampled_from([None, 1]),
    st.booleans(),
)
def test_round_trip(tmp_path_factory, shape, seed, n, m, dtype, leafsize, boxsize, mmap):
    points = ref.make_points(shape, seed, n, m, dtype)
    tree, model = KDTree(points, leafsize, boxsize=boxsize), ref.Model(points, boxsize)
    assert tree.delete(np.arange(0, n, 4)) == model.delete(np.arange(0, n, 4))
    path = tmp_path_factory.mktemp("stored") / "tree.pkd"
    tree.save(path)
    saved = path.read_bytes()
    loaded = KDTree.load(path, mmap=mmap)
    assert loaded.leafsize == tree.leafsize
    assert_array_equal(loaded.boxsize, tree.boxsize)
    assert loaded.__getstate__()["image"].tobytes() == saved
    check_usable(loaded, model)
    assert path.read_bytes() == saved


def fixture_model(dtype):
    """The trees in fixtures/ were built on these points, periodic on the first axis."""
    points = np.vstack([np.arange(60).reshape(30, 2) * 7 % 61 / 64, np.full((9, 2), 0.25)])
    model = ref.Model(points.astype(dtype), [1, 0])
    model.delete([3, 4, 31])
    model.insert([[0.5, 9.0]])
    return model


@MAPPED
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_format_1_files_open(dtype, mmap):
    tree = KDTree.load(ref.FIXTURES / f"kdtree-1-{dtype}.pkd", mmap=mmap)
    assert (tree.leafsize, tree.boxsize.tolist(), tree.stats().heavy_leaves) == (4, [1, 0], 1)
    check_usable(tree, fixture_model(dtype))


def test_format_1_pickles_open():
    tree = pickle.loads((ref.FIXTURES / "kdtree-1.pickle").read_bytes())
    assert (type(tree), tree.name) == (KDTree, "fixture")
    check_usable(tree, fixture_model("float64"))


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        *(lambda t, p=p: pickle.loads(pickle.dumps(t, p)) for p in range(6)),
    ],
)
def test_a_subclass_and_its_attributes_survive(rng, duplicate):
    points = rng.random((100, 2))
    tree = Labeled(points, ["a", "b"])
    twin = duplicate(tree)
    assert (type(twin), twin.labels, twin.slot) == (Labeled, ["a", "b"], 5)
    assert twin.itself is (tree if duplicate is copy.copy else twin)
    assert (twin.labels is tree.labels) == (duplicate is copy.copy)
    check_usable(twin, ref.Model(points))
    assert len(tree) == tree.n == 100


def test_protocol_5_sends_the_points_out_of_band(rng):
    points, buffers = rng.random((5000, 3)), []
    stream = pickle.dumps(cKDTree(points), 5, buffer_callback=buffers.append)
    assert len(stream) < 500
    unaligned = [memoryview(b"x" + bytes(buffer))[1:] for buffer in buffers]
    check_usable(pickle.loads(stream, buffers=unaligned), ref.Model(points))


@pytest.mark.resources
def test_a_tree_goes_to_joblib_workers(rng):
    points = rng.random((60_000, 3))
    tree = KDTree(points)
    calls = (joblib.delayed(KDTree.query)(tree, points[i]) for i in range(4))
    assert joblib.Parallel(2, max_nbytes=1000)(calls) == [(0, i) for i in range(4)]


@pytest.fixture
def saved(rng, tmp_path):
    KDTree(rng.random((300, 2)), leafsize=8).save(tmp_path / "tree.pkd")
    return tmp_path / "tree.pkd"


def flip(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


DAMAGE = {
    "it is empty": lambda data: b"",
    "not a pkdtree file": lambda data: pickle.dumps(data),
    "truncated: its header": lambda data: data[:20],
    r"truncated: it has \d+ of its": lambda data: data[:-1],
    "version 2, newer": lambda data: data[:8] + struct.pack("<I", 2) + data[12:],
    "other data follows": lambda data: data + b"\n",
    "header fails its checksum": lambda data: flip(data, 17),
    "table fails its checksum": lambda data: flip(data, 200),
    "leaf fails its checksum": lambda data: flip(data, len(data) - 100),
}


@MAPPED
@pytest.mark.parametrize("cause", DAMAGE)
def test_a_bad_file_gets_an_error_that_names_the_cause(saved, cause, mmap):
    saved.write_bytes(DAMAGE[cause](saved.read_bytes()))
    with pytest.raises(ValueError, match=cause):
        KDTree.load(saved, mmap=mmap).query([0, 0], k=300)


def test_missing_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        KDTree.load(tmp_path / "nowhere")
    with pytest.raises(FileNotFoundError, match=r"nowhere.{1,2}tree\.pkd"):
        KDTree([[0]]).save(tmp_path / "nowhere" / "tree.pkd")
    with pytest.raises(IsADirectoryError):
        KDTree([[0]]).save(tmp_path)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def fail(descriptor):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="No space"):
        KDTree([[0]]).save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]


@pytest.mark.parametrize("name", ["bäume", "点群 データ", "δέντρο.🌲"])
@pytest.mark.parametrize("spelling", [str, os.fsencode])
def test_paths_that_are_not_ascii(tmp_path, name, spelling):
    (tmp_path / name).mkdir()
    path = spelling(tmp_path / name / name)
    KDTree([[0], [5]]).save(path)
    assert os.listdir(tmp_path / name) == [name]
    assert [KDTree.load(path, mmap=mmap).query([4])[1] for mmap in (False, True)] == [1, 1]


@pytest.mark.skipif(os.name != "nt", reason="only Windows locks files that are in use")
@pytest.mark.parametrize("use", [open, lambda path: KDTree.load(path, mmap=True)])
def test_windows_refuses_to_save_over_a_file_in_use_and_nothing_is_lost(saved, use):
    before, user = saved.read_bytes(), use(saved)
    with pytest.raises(PermissionError, match=r"open or mapped"):
        KDTree([[0]]).save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]
    getattr(user, "close", int)()
    del user
    KDTree([[0]]).save(saved)
    assert len(KDTree.load(saved)) == 1


@pytest.mark.skipif(os.name != "posix", reason="Windows does not replace a mapped file")
def test_saving_over_a_mapped_file_keeps_its_reader_mode_and_link(saved):
    link = saved.with_name("link")
    link.symlink_to(saved)
    saved.chmod(0o600)
    mapped = KDTree.load(saved, mmap=True)
    KDTree([[0]]).save(link)
    mapped.validate()
    assert (len(mapped), len(KDTree.load(saved)), saved.stat().st_mode & 0o777) == (300, 1, 0o600)


@pytest.mark.resources
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_mapped_tree_reads_little_of_its_file(rng, tmp_path):
    KDTree(rng.random((2_000_000, 3))).save(tmp_path / "large.pkd")
    code = """
        resident = lambda: 4096 * int(open("/proc/self/statm").read().split()[1])
        before = resident()
        tree = pkdtree.KDTree.load(sys.argv[1], mmap=True)
        tree.query([0.5, 0.5, 0.5])
        print(resident() - before)
    """
    assert (
        int(ref.run_python(code, tmp_path / "large.pkd"))
        < (tmp_path / "large.pkd").stat().st_size / 3
    )


@pytest.mark.skipif(
    not hasattr(os, "geteuid") or os.geteuid() != 0, reason="only root gives files away"
)
def test_saving_over_a_file_keeps_its_owner_and_group(saved):
    os.chown(saved, 1234, 5678)
    KDTree([[0]]).save(saved)
    assert (os.stat(saved).st_uid, os.stat(saved).st_gid) == (1234, 5678)
    assert len(KDTree.load(saved)) == 1


ROOT_ON_LINUX = pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid() != 0, reason="acts as other users, with Linux's ACLs"
)
OLD_GROUP, NEW_GROUP, NAMED_GROUP, NAMED_USER, STRANGER = range(5001, 5006)
# Each is a user and their groups.
PEOPLE = [
    (user, [group for bit, group in enumerate([OLD_GROUP, NEW_GROUP, NAMED_GROUP]) if n >> bit & 1])
    for user in (NAMED_USER, STRANGER)
    for n in range(8)
]


def set_acl(path, kind, named_user, group, named_group, mask, others):
    entries = [(1, 6, -1), (2, named_user, NAMED_USER), (4, group, -1)]
    entries += [(8, named_group, NAMED_GROUP), (16, mask, -1), (32, others, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", acl)
    except OSError as error:
        pytest.skip(f"cannot set an ACL here: {error}")


def access_to(path):
    """Asks the kernel what each person may do with the file."""
    own_group, own_groups, granted = os.getegid(), os.getgroups(), set()
    folder = os.open(path.parent, os.O_RDONLY)  # they may not enter the folders above it
    for at, (user, groups) in enumerate(PEOPLE):
        try:
            os.setgroups(groups)
            os.setegid(STRANGER)
            os.seteuid(user)
            for right in os.R_OK, os.W_OK:
                if os.access(path.name, right, dir_fd=folder, effective_ids=True):
                    granted.add((at, right))
        finally:
            os.seteuid(0)
            os.setegid(own_group)
            os.setgroups(own_groups)
    os.close(folder)
    return granted


@ROOT_ON_LINUX
@pytest.mark.parametrize("keeps_group", [True, False])
@pytest.mark.parametrize("default_acl", [False, True])
@pytest.mark.parametrize(
    "old", [0o600, 0o640, 0o604, 0o664, (6, 0, 4, 6, 0), (4, 6, 0, 6, 4), (6, 6, 6, 4, 6)], ids=str
)
def test_nobody_gains_access_at_any_step_of_a_save(
    saved, monkeypatch, old, default_acl, keeps_group
):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    def check_files_before(function):
        def checked(*arguments, **options):
            if not looking:
                looking.append(True)
                seen.extend(access_to(path) for path in saved.parent.glob(".pkdtree-*"))
                looking.clear()
            return function(*arguments, **options)

        return checked

    os.chown(saved.parent, 0, NEW_GROUP)
    saved.parent.chmod(0o2755)  # so new files get the folder's group
    os.chown(saved, 0, OLD_GROUP)
    saved.chmod(old) if isinstance(old, int) else set_acl(saved, "access", *old)
    if default_acl:
        set_acl(saved.parent, "default", 6, 6, 6, 6, 4)
    before, seen, looking = access_to(saved), [], []
    assert bool(before) == (old != 0o600)
    with monkeypatch.context() as patch:
        for name in ("chown", "fchown", "chmod", "fchmod", "setxattr", "removexattr", "fsync"):
            function = refuse if "chown" in name and not keeps_group else getattr(os, name)
            patch.setattr(os, name, check_files_before(function))
        KDTree([[0]]).save(saved)
    after = access_to(saved)
    assert seen
    assert all(access <= before for access in [*seen, after])
    assert saved.stat().st_gid == (OLD_GROUP if keeps_group else NEW_GROUP)
    if keeps_group:
        assert after == before
    elif not isinstance(old, int):
        assert {(at, right) for at, right in before if PEOPLE[at][0] == NAMED_USER} <= after


@ROOT_ON_LINUX
@pytest.mark.parametrize("has_acl", [False, True])
def test_a_process_may_give_files_away_but_not_change_those_of_others(saved, monkeypatch, has_acl):
    def for_the_owner_only(function):
        def checked(descriptor, *arguments):
            if os.fstat(descriptor).st_uid != os.geteuid():
                raise PermissionError(errno.EPERM, "Operation not permitted")
            function(descriptor, *arguments)

        return checked

    saved.parent.chmod(0o755)
    os.chown(saved, 1234, OLD_GROUP)
    set_acl(saved, "access", 6, 0, 4, 6, 0) if has_acl else saved.chmod(0o640)
    before = access_to(saved)
    for name in "fchmod", "setxattr", "removexattr":
        monkeypatch.setattr(os, name, for_the_owner_only(getattr(os, name)))
    KDTree([[0]]).save(saved)
    assert (len(KDTree.load(saved)), saved.stat().st_uid) == (1, 1234)
    assert access_to(saved) == before != set()


@ROOT_ON_LINUX
def test_the_set_id_bits_outlast_the_change_of_owner(saved):
    os.chown(saved, 1234, OLD_GROUP)
    saved.chmod(0o6750)
    KDTree([[0]]).save(saved)
    assert stat.S_IMODE(saved.stat().st_mode) == 0o6750


@ROOT_ON_LINUX
@pytest.mark.parametrize("default_acl", [False, True])
def test_only_the_owner_keeps_access_if_the_acl_cannot_be_written(saved, monkeypatch, default_acl):
    def refuse(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    saved.parent.chmod(0o755)
    set_acl(saved, "access", 0, 0, 6, 6, 4)  # the mode alone would let the named user read
    if default_acl:
        set_acl(saved.parent, "default", 6, 6, 6, 6, 4)
    monkeypatch.setattr(os, "setxattr", refuse)
    KDTree([[0]]).save(saved)
    assert (len(KDTree.load(saved)), stat.S_IMODE(saved.stat().st_mode)) == (1, 0o600)
    assert access_to(saved) == set()


@ROOT_ON_LINUX
def test_a_new_file_gets_the_default_access_of_its_folder(tmp_path):
    tmp_path.chmod(0o755)
    set_acl(tmp_path, "default", 6, 0, 4, 6, 0)
    (tmp_path / "plain").touch()
    KDTree([[0]]).save(tmp_path / "tree")
    assert access_to(tmp_path / "tree") == access_to(tmp_path / "plain") != set()


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_the_folder_of_the_real_file_is_synced_after_the_rename(saved, monkeypatch):
    def note(descriptor):
        is_folder = os.path.samestat(os.fstat(descriptor), saved.parent.stat())
        synced.append((is_folder, len(KDTree.load(saved))))

    link, synced = saved.parent / "elsewhere" / "link", []
    link.parent.mkdir()
    link.symlink_to(saved)
    monkeypatch.setattr(os, "fsync", note)
    KDTree([[0]]).save(link)
    assert synced == [(False, 300), (True, 1)]


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_a_disk_may_lack_the_syncing_of_folders_but_may_not_fail_at_it(saved, monkeypatch):
    def fail_for_folders(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fail_for_folders)
    number = errno.EINVAL
    KDTree([[0]]).save(saved)
    number = errno.EIO
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        KDTree([[0]]).save(saved)


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot sync a folder")
def test_macos_empties_the_drives_cache_if_the_disk_can(saved, monkeypatch):
    def control(descriptor, command):
        asked.append((command, stat.S_ISDIR(os.fstat(descriptor).st_mode)))
        raise OSError(number, os.strerror(number))

    asked, fcntl = [], SimpleNamespace(fcntl=control, F_FULLFSYNC=51)
    monkeypatch.setattr(files, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(files, "fcntl", fcntl, raising=False)
    number = errno.ENOTSUP
    KDTree([[0]]).save(saved)
    assert asked == [(51, False), (51, True)]
    number = errno.EIO
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        KDTree([[0], [1]]).save(saved)
    assert len(KDTree.load(saved)) == 1


@pytest.mark.resources
@pytest.mark.skipif(not memory.MEASURABLE, reason="reads /proc")
def test_saving_and_looking_up_take_memory_that_does_not_follow_the_file(rng, tmp_path):
    points = rng.random((3_000_000, 3))
    for tree in GeoTree(*points.T[:2] * 90), KDTree(points):
        assert memory.peak_bytes(lambda tree=tree: tree.save(tmp_path / "tree")) < 30e6
        assert len(type(tree).load(tmp_path / "tree")) == len(points)
    mapped = KDTree.load(tmp_path / "tree", mmap=True)
    before = mapped.stats().nbytes
    for row in range(20):
        assert_array_equal(mapped.points(row), points[row])
    assert mapped.stats().nbytes == before


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_mapped_tree_keeps_no_file_descriptor(tmp_path):
    KDTree(np.eye(3)).save(tmp_path / "tree")
    before = len(os.listdir("/proc/self/fd"))
    trees = [KDTree.load(tmp_path / "tree", mmap=True) for _ in range(50)]
    assert len(os.listdir("/proc/self/fd")) < before + 50
    assert all(tree.query([0, 1, 0]) == (0, 1) for tree in trees)

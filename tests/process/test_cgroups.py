"""Limits of a container. The cgroups are mock-ups, mounted where only a child process sees them."""

import shutil
import subprocess
import sys
import textwrap

import pytest

pytestmark = [
    pytest.mark.resources,
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's namespaces"),
]
MIB = 2**20


def host(total=65536, available=65536, swap=0):
    """The text of /proc/meminfo, from sizes in MiB."""
    sizes = {"MemTotal": total, "MemAvailable": available, "SwapTotal": swap, "SwapFree": swap}
    return "".join(f"{name}: {1024 * size} kB\n" for name, size in sizes.items())


def run_in_group(folder, files, groups, code):
    mount_table = "9 8 0:7 /box /sys/fs/cgroup/cpuacct,cpu ro - cgroup none rw,cpuacct,cpu\n"
    for name, text in {"meminfo": host(), **files, "groups": groups, "mounts": mount_table}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(str(text))
    mounts = 'mount --bind "$1" /sys/fs/cgroup && mount --bind "$1/groups" /proc/$$/cgroup'
    mounts += ' && mount --bind "$1/mounts" /proc/$$/mountinfo'
    mounts += ' && mount --bind "$1/meminfo" /proc/meminfo'
    command = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*command, mounts, "sh", folder]).returncode:
        pytest.skip("cannot make a mount namespace")
    script = mounts + ' && exec "$2" -c "$3"'
    arguments = "sh", folder, sys.executable, textwrap.dedent(code)
    return subprocess.check_output([*command, script, *arguments], text=True).strip()


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("3:cpu,cpuacct:/\n", {"cpu/cpu.cfs_quota_us": 50000, "cpu/cpu.cfs_period_us": 100000}),
        ("0::/a/b\n", {"cpu.max": "100000 100000"}),
        # As in a container: the mount shows only its own part, under a name of the host's choosing.
        (
            "4:cpuset:/\n3:cpuacct,cpu:/box/job\n",
            {
                "cpuacct,cpu/job/cpu.cfs_quota_us": 50000,
                "cpuacct,cpu/job/cpu.cfs_period_us": 100000,
            },
        ),
    ],
    ids=["version 1", "version 2", "mounted elsewhere"],
)
def test_a_quota_limits_the_default_workers(tmp_path, groups, files):
    code = "import pkdtree; print(pkdtree.build_info()['workers'])"
    assert run_in_group(tmp_path, files, groups, code) == "1"


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("cached", [0, 800 * MIB])
def test_memory_that_others_use_is_not_free_but_cached_files_are(tmp_path, version, cached):
    groups, prefix, names = {
        1: (
            "5:memory:/\n",
            "total_",
            ["memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"],
        ),
        2: ("0::/a/b\n", "", ["a/memory.max", "a/memory.current", "a/memory.stat"]),
    }[version]
    contents = 1024 * MIB, 960 * MIB, f"anon 1\n{prefix}inactive_file {cached}\n"
    code = """
        import numpy as np, pkdtree
        points = np.random.default_rng(0).random((3_000_000, 3))
        tree = pkdtree.KDTree(points[:1000])
        for call in (pkdtree.KDTree, tree.insert, lambda x: tree.query(x[:300_000], 30)):
            try:
                call(points)
                print("done")
            except MemoryError as error:
                print(error)
        print(len(tree))
    """
    *outcomes, size = run_in_group(
        tmp_path, dict(zip(names, contents, strict=True)), groups, code
    ).splitlines()
    assert len(outcomes) == 3
    assert all(line == "done" if cached else "needs" in line for line in outcomes)
    assert int(size) == (3_001_000 if cached else 1000)


# The result takes 153 MiB, and the process holds 256 MiB besides.
QUERY = """
    import numpy as np, pkdtree
    held, points = np.ones(2**25), np.random.default_rng(0).random((100_000, 2))
    try:
        pkdtree.KDTree(points).query(points, 100)
        print("fits")
    except MemoryError:
        print("refused")
"""


@pytest.mark.parametrize(
    ("memory", "outcome"),
    [
        (host(total=4096, available=32), "fits"),  # as when ZFS's cache has the rest
        (host(total=384, available=384), "refused"),
        (host(total=384, available=32, swap=1024), "fits"),
    ],
    ids=["cached", "small", "swapping"],
)
def test_a_host_is_judged_by_its_total_memory_less_this_processs(tmp_path, memory, outcome):
    assert run_in_group(tmp_path, {"meminfo": memory}, "0::/\n", QUERY) == outcome


@pytest.mark.parametrize(
    ("files", "swap", "outcome"),
    [
        ({}, 4096, "fits"),
        ({"a/memory.swap.max": "max"}, 4096, "fits"),
        ({"a/memory.swap.max": "max"}, 0, "refused"),
        ({"a/memory.swap.max": 0}, 4096, "refused"),
        ({"a/b/memory.swap.max": 0}, 4096, "refused"),
        ({"memory.swap.max": 512 * MIB}, 4096, "fits"),
        ({"memory.swap.max": 512 * MIB, "memory.swap.current": 500 * MIB}, 4096, "refused"),
    ],
)
def test_the_swap_that_a_group_is_allowed_counts(tmp_path, files, swap, outcome):
    full = {"a/memory.max": 1024 * MIB, "a/memory.current": 1000 * MIB, "meminfo": host(swap=swap)}
    assert run_in_group(tmp_path, full | files, "0::/a/b\n", QUERY) == outcome


@pytest.mark.parametrize(
    ("limit", "swap", "outcome"),
    [
        (2048 * MIB, 4096, "fits"),
        (2**63 - 4096, 4096, "fits"),
        (2048 * MIB, 0, "refused"),
        (1024 * MIB, 4096, "refused"),
    ],
)
def test_version_1_limits_the_sum_of_memory_and_swap(tmp_path, limit, swap, outcome):
    files = {
        "memory/memory.limit_in_bytes": 1024 * MIB,
        "memory/memory.usage_in_bytes": 1000 * MIB,
        "memory/memory.memsw.limit_in_bytes": limit,
        "memory/memory.memsw.usage_in_bytes": 1000 * MIB,
        "meminfo": host(swap=swap),
    }
    assert run_in_group(tmp_path, files, "5:memory:/\n", QUERY) == outcome

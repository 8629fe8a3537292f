"""Control groups, and the scripts around the package that must fail safely."""

import math
import os
import shutil
import subprocess

import launch

import pytest

from dolfinx_sbsm._common import cgroups

V2 = "30 25 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = """33 32 0:30 {0} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
35 32 0:32 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
36 32 0:33 {0} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
40 23 8:1 / /home rw - ext4 /dev/sda1 rw"""
SYSTEMS = {
    "none": ("", "", {}, (math.inf, math.inf)),
    "docker, version 2": (
        "0::/",
        V2.format("/"),
        {"memory.max": "2000", "cpu.max": "150000 100000", "cpuset.cpus": ""},
        (2000, 1.5),
    ),
    "a step of a batch job, version 2": (
        "0::/job/step",
        V2.format("/"),
        {
            "job/memory.max": "3000",
            "job/step/memory.max": "max",
            "job/step/cpu.max": "max 100000",
            "job/step/cpuset.cpus.effective": "0-2,8",
            "other/memory.max": "1",
        },
        (3000, 4),
    ),
    "docker, version 1": (
        "4:memory:/docker/a\n2:cpu,cpuacct:/docker/a\n1:name=systemd:/docker/a",
        V1.format("/docker/a"),
        {
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/memory.stat": "cache 1\nhierarchical_memory_limit 4000",
            "cpu,cpuacct/cpu.cfs_quota_us": "200000",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
        },
        (4000, 2),
    ),
    "nested, version 1": (
        "4:memory:/pod/a\n2:cpu,cpuacct:/pod/b",
        V1.format("/"),
        {
            "memory/pod/memory.limit_in_bytes": "5000",
            "memory/pod/a/memory.limit_in_bytes": "7000",
            "cpu,cpuacct/pod/b/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/pod/b/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/pod/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/pod/cpu.cfs_period_us": "100000",
        },
        (5000, 3),
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_tightest_limit_above_the_process_holds(name, tmp_path):
    groups, mounts, files, expected = SYSTEMS[name]
    files = {f"sys/fs/cgroup/{path}": text for path, text in files.items()}
    for path, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert cgroups.limits(tmp_path) == expected


@pytest.mark.launches
def test_the_users_own_venv_is_left_alone(tmp_path):
    shutil.copytree(launch.ROOT / ".ci", tmp_path / ".ci")
    (tmp_path / ".venv").mkdir()
    (tmp_path / ".venv" / "notes").write_text("mine")
    script = tmp_path / ".ci" / "environment"
    run = subprocess.run(["sh", script, "test"], capture_output=True, text=True, timeout=60)
    assert run.returncode == 1
    assert "not made by this script" in run.stderr
    assert os.listdir(tmp_path / ".venv") == ["notes"]


@pytest.mark.parametrize(
    ("kept", "wanted"),
    [("", r'Surface\("domain"\) and Physical Curve'), ("Surface", r'Add Physical Curve\("bound')],
)
def test_a_demo_names_the_physical_groups_that_a_mesh_lacks(kept, wanted, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(launch.ROOT / "demos")
    import common

    lines = (common.MESHES / "square.geo").read_text().splitlines()
    lines = [line for line in lines if not line.startswith("Physical") or (kept and kept in line)]
    (tmp_path / "square.geo").write_text("\n".join(lines) + "\n")
    monkeypatch.setattr(common, "MESHES", tmp_path)
    with pytest.raises(SystemExit, match=wanted):
        common.read_mesh("square", 2, 0.5)
    with pytest.raises(SystemExit, match=r"square\.msh cannot be read"):
        common.read_mesh("square", 2)

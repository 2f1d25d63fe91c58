"""Requests that are too large, and the limits that they are held against."""

import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest
from too_large import REQUESTS

import riemstat as rs
from riemstat import _limits

GB = 10**9


@pytest.mark.parametrize("prepare", REQUESTS.values(), ids=REQUESTS)
def test_a_request_that_cannot_fit_is_refused(prepare, monkeypatch):
    monkeypatch.setattr("riemstat._validation.memory_limit", lambda: 8.0 * GB)
    request = prepare()
    with pytest.raises(rs.TooLargeError, match=r"would take (too long|.* can have 8\.0 GB)"):
        request()


@pytest.fixture
def container(tmp_path, monkeypatch):
    def make(groups, files):
        for name, text in {"own": groups, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(_limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_limits, "_GROUPS", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GB))
    _limits._cpu_quota.cache_clear()
    yield make
    _limits._cpu_quota.cache_clear()


CONTAINERS = {
    "version 2, set above the process": (
        "0::/jobs/7",
        {"jobs/7/memory.max": "max", "jobs/memory.max": GB, "jobs/7/cpu.max": "250000 100000"},
    ),
    "version 1, mounted at the container": (
        "4:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.limit_in_bytes": GB,
            "cpu,cpuacct/cpu.cfs_quota_us": 300_000,
            "cpu,cpuacct/cpu.cfs_period_us": 100_000,
        },
    ),
}


@pytest.mark.parametrize(("groups", "files"), CONTAINERS.values(), ids=CONTAINERS)
def test_a_containers_limits_are_honoured(container, groups, files):
    container(groups, files)
    assert _limits.core_count() == 3
    with pytest.raises(rs.TooLargeError, match=r"can have 1\.0 GB"):
        rs.sample(rs.Sphere(2), draws=10**7)


def test_a_system_without_control_groups_or_rlimits_has_its_memory(container, monkeypatch):
    monkeypatch.delattr("os.sysconf")
    monkeypatch.setattr(psutil, "Process", SimpleNamespace)
    assert (_limits.memory_limit(), _limits.core_count()) == (64 * GB, 64)


def test_a_limit_on_addresses_is_honoured():
    code = """
import psutil, resource, riemstat as rs
sphere = rs.Sphere(2)
room = psutil.Process().memory_info().vms + 10**9
resource.setrlimit(resource.RLIMIT_AS, (room, room))
rs.sample(sphere, draws=2 * 10**7)
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "TooLargeError" in result.stderr

import pytest

from torchqn.core.device import free_host_memory


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8000 * 1024),
        (
            {
                "proc/self/cgroup": "0::/job/task",
                "sys/fs/cgroup/job/task/memory.max": "max",
                "sys/fs/cgroup/job/memory.max": "5000",
                "sys/fs/cgroup/job/memory.current": "2000",
                "sys/fs/cgroup/job/memory.stat": "anon 1\ninactive_file 500\nactive_file 70",
            },
            3570,
        ),
        (
            {
                "proc/self/cgroup": "3:cpu:/x\n4:memory:/docker/abc",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "900",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": "100",
            },
            800,
        ),
    ],
)
def test_container_limits_count(tmp_path, files, expected):
    for name, text in {"proc/meminfo": "MemTotal: 9000 kB\nMemAvailable: 8000 kB", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_host_memory(tmp_path) == expected

"""Our threads have the caller's settings, keep to its cores, and leave the process as it was."""

import gc
import math
import threading

import jax
import numpy as np
import pytest
import threadpoolctl
from helpers import DUOPOLY, MARKET, assert_close, needs_native_code, run_python

import jaxgnep as gn
from jaxgnep._runtime.threads import map_in_threads
from jaxgnep._transforms import cores
from jaxgnep._transforms.tracing import untransformed, with_gc_paused


def test_every_setting_holds_in_other_threads():
    def settings(*_):
        return jax.config.values

    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"), jax.debug_infs(True):
        assert untransformed(settings) == settings()
        assert list(map_in_threads(settings, range(2), 2)) == [settings()] * 2


@pytest.mark.slow
def test_noise_is_drawn_as_the_caller_set_it():
    def noise():
        return jax.random.normal(jax.random.key(0), (3,))

    game = gn.Game([gn.Player(lambda x, p: ((x[0] - p - noise()) ** 2).sum())])
    with jax.threefry_partitionable(False):
        found = gn.solve_batch(game, [np.zeros(3)], np.zeros(4096), devices=jax.devices()[:1])
        assert_close(found.x, np.tile(noise(), 4096))


IN_A_LATE_THREAD = """
import threading, jax, numpy as np, jaxgnep as gn
from jaxgnep._transforms.threads import enable_x64
def work():
    threading.main_thread().join()
    crowd = gn.Population(lambda x, i, p: (x[0][i] - p) ** 2, lower=0.0)
    with enable_x64(True):
        x = gn.solve(gn.Game([crowd], sparse=True), [np.ones(2000)], 1 / 3).x[0]
        print(x.dtype, np.abs(np.asarray(x) - 1 / 3).max() < 1e-10)
threading.Thread(target=work).start()
"""


def test_a_sparse_game_in_float64_in_a_thread_that_outlives_the_main_one():
    process = run_python(IN_A_LATE_THREAD)
    assert process.communicate()[0] == "float64 True\n" and process.returncode == 0


def overlapping(around):
    """Two threads enter, and the first in is the first out."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        around(lambda: (first_in.set(), second_in.wait()))
        first_out.set()

    thread = threading.Thread(target=first)
    thread.start()
    first_in.wait()
    around(lambda: (second_in.set(), first_out.wait()))
    thread.join()


def test_two_callers_at_once_leave_no_change():
    def blas():
        return [each["num_threads"] for each in threadpoolctl.threadpool_info()]

    with threadpoolctl.threadpool_limits(2):
        before = blas()
        overlapping(lambda wait: list(map_in_threads(lambda _: wait(), [0], 2)))
        assert blas() == before
    overlapping(with_gc_paused)
    assert gc.isenabled()


@pytest.mark.parametrize(
    ("group", "files", "expected"),
    [
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "800000 100000"}, 1),
        ("0::/unseen", {"cpu.max": "300000 100000"}, 3),
        ("3:cpu:/a", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_a_container_s_quota(tmp_path, group, files, expected):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": f"5:memory:/other\n{group}\n"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.quota(str(tmp_path)) == expected


@needs_native_code
def test_the_quota_and_the_cap_limit_the_threads(monkeypatch):
    def threads():
        params = MARKET | {"cap": np.linspace(5, 12, 5000)}
        axes = None, {"cost": None, "cap": 0}
        return gn.lowerings(gn.solve_batch, DUOPOLY, [0, 0], params, in_axes=axes)[0].reason

    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8))
    monkeypatch.setattr(cores, "quota", lambda: 3)
    assert threads().endswith("3 threads")
    monkeypatch.setenv("JAXGNEP_NUM_THREADS", "1")
    assert threads().endswith("1 thread")
    monkeypatch.setenv("JAXGNEP_NUM_THREADS", "0")
    with pytest.raises(ValueError, match="JAXGNEP_NUM_THREADS must be a positive integer"):
        threads()

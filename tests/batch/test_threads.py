"""The worker threads of a batch follow the caller's settings, and stop when they are told to."""

import signal
import threading
import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm
from jaxssm._batch import executor, progress
from jaxssm._batch.executor import Job, Options
from jaxssm._batch.progress import run_job
from jaxssm._io.save import read
from tests.batch.on_devices import KEY, MODEL, mean_square, small_study


def run(member, size, **options):
    return run_job(Job(member, None, None, size, 8), Options(**options))


def test_replicates_are_the_documented_ones_under_another_random_stream():
    usual = small_study().draws()
    with jax.threefry_partitionable(False):
        draws = small_study().draws()
        data = ssm.simulate(MODEL, jax.random.fold_in(KEY, 20), 50).data
    assert_allclose(draws[20, 0], mean_square(data)["noise_var"])
    assert not np.isin(draws, usual).any()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("default_matmul_precision", "bfloat16"),
        ("default_prng_impl", "rbg"),
        ("numpy_dtype_promotion", "standard"),
        ("numpy_dtype_promotion", "strict"),
        ("numpy_rank_promotion", "warn"),
        ("enable_x64", False),
        ("disable_jit", True),
    ],
)
def test_members_are_computed_under_the_settings_of_the_caller(name, value):
    def member(shared, index, item):
        return jnp.asarray(getattr(jax.config, f"jax_{name}") == value), index

    with getattr(jax, name)(value):
        follows, indices = run(member, 3, chunk_size=2)
    assert (follows.tolist(), indices.tolist()) == ([True] * 3, [0, 1, 2])


def test_a_member_can_be_debugged():
    seen = []

    def member(shared, index, item):
        seen.append(index)
        return jnp.log(1.5 - index.astype(float))

    with jax.disable_jit():
        run(member, 2, chunk_size=2)
    assert [int(x) for x in seen if not isinstance(x, jax.core.Tracer)] == [0, 1]
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        run(member, 3, chunk_size=2)


def test_a_second_run_traces_and_compiles_nothing(caplog):
    member = chex.assert_max_traces(lambda shared, index, item: 2 * index, n=2)
    run(member, 5)
    with jax.log_compiles():
        assert run(member, 500).tolist() == list(range(0, 1000, 2))
    assert not [x for x in caplog.messages if "ompil" in x]


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_keys_among_the_results_come_back_as_keys(impl):
    keys = run(lambda shared, index, item: jax.random.key(index, impl=impl), 3)
    assert jax.random.key_impl(keys) == impl
    assert keys[2] == jax.random.key(np.int32(2), impl=impl)


@pytest.mark.parametrize("chunk_size", [None, 50])
def test_ctrl_c_stops_after_the_running_members_and_keeps_them(chunk_size, tmp_path, monkeypatch):
    begun, at_signal = [], []

    def slow(index):
        begun.append(int(index))
        if index == 5:
            at_signal.append(len(begun))
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(1.1 * executor.CHUNK_SECONDS)
        return index

    def member(shared, index, item):
        return jax.pure_callback(slow, jax.ShapeDtypeStruct((), index.dtype), index)

    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_SAVES", 1e9)
    monkeypatch.setattr(executor.platform, "core_count", lambda: 2)
    # A shell ignores this signal in the jobs that it starts in the background.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(member, 10_000, checkpoint=tmp_path / "x", chunk_size=chunk_size)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(begun) <= at_signal[0] + 2
    assert_array_equal(read(tmp_path / "x")[1]["results"][0], sorted(begun))

"""What importing does to the process, and what compilation leaves behind."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxssm._numerics.platform import eigh, with_small_loops

pytestmark = pytest.mark.any_compiler

EXTRA = "--xla_backend_extra_options="
OURS = "xla_cpu_small_while_loop_byte_threshold=65536"


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", EXTRA + OURS),
        ("--xla_dump_to=out", f"--xla_dump_to=out {EXTRA}{OURS}"),
        (f"{EXTRA}a=1 --b", f"{EXTRA}{OURS},a=1 --b"),
        (f"{EXTRA}'a=1'", f"{EXTRA}'{OURS},a=1'"),
        (EXTRA + OURS[:-1], EXTRA + OURS[:-1]),
        ("flags.txt", "flags.txt"),
    ],
)
def test_the_users_own_flags_are_kept(flags, expected):
    assert with_small_loops(flags) == expected


def test_import_starts_no_backend_and_can_leave_the_flags_alone():
    script = (
        "import os, sys, jax, jaxssm;"
        "assert 'XLA_FLAGS' not in os.environ and not jax.config.jax_enable_x64;"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules);"
        # This is refused once a backend has started.
        "jax.config.update('jax_num_cpu_devices', 2);"
        "assert len(jax.devices('cpu')) == 2"
    )
    environment = {k: v for k, v in os.environ.items() if k != "XLA_FLAGS"}
    environment["JAXSSM_KEEP_XLA_FLAGS"] = "1"
    assert subprocess.run([sys.executable, "-c", script], env=environment).returncode == 0


def test_a_fit_enters_the_persistent_cache(tmp_path):
    script = (
        "import jax, jaxssm as ssm;"
        "jax.config.update('jax_enable_x64', True);"
        f"jax.config.update('jax_compilation_cache_dir', {str(tmp_path)!r});"
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
        "ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
    assert all(any(part in x.name for x in tmp_path.iterdir()) for part in ("_search", "_result"))


ENTRY = st.sampled_from([0.0, 1.0, -1.0, 1e-9, 1e150]) | st.floats(-10, 10).map(
    lambda x: round(x, 9)
)


@given(ENTRY, ENTRY, ENTRY)
def test_the_eigensystem_of_two_rows_is_lapacks(first, second, cross):
    matrix = np.array([[first, cross], [cross, second]])
    values, vectors = map(np.asarray, jax.jit(eigh)(matrix))
    rounding = 1e-14 * np.abs(matrix).max()
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), rtol=0, atol=rounding)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, rtol=0, atol=rounding)
    np.testing.assert_allclose(vectors @ vectors.T, np.eye(2), rtol=0, atol=1e-14)

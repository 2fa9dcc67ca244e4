"""What importing does to the process, and which devices the verbs can be compiled for."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm._core.platform import with_small_loops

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


def test_linear_verbs_and_gradients_lower_for_accelerators_in_float32(monkeypatch):
    monkeypatch.setattr("jaxssm._core.platform.on_cpu", lambda: False)
    monkeypatch.setattr("jaxssm._estimation.fit._warned_of_float32", True)

    def everything(model, data, key):
        def states(model):
            return ssm.smooth(model, data).mean.sum() + ssm.filter(model, data).mean.sum()

        return jax.grad(states)(model), ssm.fit(model, data), ssm.simulate(model, key, data)

    with jax.enable_x64(False):
        base = ssm.LinearGaussian(
            transition=0.5 * np.eye(2),
            transition_cov=np.eye(2),
            observation=np.eye(2),
            observation_cov=np.eye(2),
            initial=ssm.Blocks(ssm.Diffuse(1), ssm.Stationary()),
        )
        data = ssm.Series(np.ones((7, 2)), inputs=np.ones(7))
        arguments = (ssm.Regression(base, np.ones((2, 1))), data, jax.random.key(0))
        text = jax.jit(everything).trace(*arguments).lower(lowering_platforms=("cuda", "tpu"))
    assert "f64" not in text.as_text()
    assert "callback" not in text.as_text()

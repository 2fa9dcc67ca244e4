"""Data keep their devices, and the verbs run inside the user's own `shard_map`."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.test_every_family import CASES

pytestmark = pytest.mark.any_compiler

ROOT = Path(__file__).parents[2]


def on_two_devices(*arguments):
    command = [sys.executable, "-m", "tests.numerics.sharded", *arguments]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.slow
def test_a_kalman_likelihood_and_its_gradient_are_those_of_one_device():
    on_two_devices("likelihood", "Kalman")


@pytest.mark.slow
def test_every_verb_of_every_family_runs_in_shards():
    on_two_devices("all", *CASES)


def test_kernels_use_the_loops_that_shard_map_accepts():
    for path in (ROOT / "jaxssm").glob("_*/**/*.py"):
        if path.name != "loops.py" and path.parent.name != "_batch":
            assert not re.search(
                r"(lax\.(scan|cond|switch|\w+_loop)|jax\.jvp)\(", path.read_text()
            ), path

import gc
import os

import hypothesis
import jax
import jaxlib.version
import pytest

import jaxssm

# It imports the `dev` extra, which `make test` does not install.
collect_ignore = ["tests/notebooks.py"]

# The same examples on every run, and no deadline, since the first example compiles.
hypothesis.settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, max_examples=25
)
hypothesis.settings.load_profile("quick")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# Nearly all the time of the tests is compilation, which these settings halve. The notebooks, the
# manual's examples and the benchmarks run with the usual ones.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
# Tracing makes millions of objects that live long, and each collection would walk them all.
gc.set_threshold(200_000, 50, 1000)
if jaxlib.version.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )


@pytest.fixture(autouse=True)
def _optimise_long_computations(request):
    jax.config.update("jax_disable_most_optimizations", "optimised" not in request.keywords)


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(jax=jax, ssm=jaxssm)

import gc
import os
import shutil
import tempfile
from pathlib import Path

import equinox
import hypothesis
import jax
import jaxlib.version
import pytest

from tests import shapes

# The first imports the `dev` extra, which `make test` does not install. The second is a script.
collect_ignore = ["tests/notebooks.py", "tests/numerics/sharded.py"]


def pytest_addoption(parser):
    parser.addoption(
        "--full", action="store_true", help="run the slow tests too, and compile as users do"
    )


def pytest_configure(config):
    full = config.getoption("full")
    # The workers inherit this folder, so each finds the programs that the others have compiled.
    if not hasattr(config, "workerinput"):
        os.environ["XDG_CACHE_HOME"] = folder = tempfile.mkdtemp(prefix="jaxssm-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    # The same examples on every run, and no deadline, since the first example compiles.
    hypothesis.settings.register_profile(
        "jaxssm", derandomize=True, database=None, deadline=None, max_examples=100 if full else 25
    )
    hypothesis.settings.load_profile("jaxssm")
    jax.config.update("jax_enable_x64", True)
    # Tracing makes millions of objects that live long, and each collection would walk them all.
    gc.set_threshold(200_000, 50, 1000)
    if not full:
        _check_strictly_and_compile_quickly()
    # Before any JAX operation, since importing it sets a flag of XLA's.
    import jaxssm  # noqa: F401


def _check_strictly_and_compile_quickly():
    shapes.install()
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    # Nearly all the time of the tests is compilation, which these settings halve.
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    if jaxlib.version.__version__.startswith("0.10."):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


def pytest_itemcollected(item):
    """The examples in docstrings compile much and repeat the tests, so they run only once."""
    if isinstance(item, pytest.DoctestItem):
        item.add_marker("slow")
        item.add_marker("any_compiler")


def pytest_collection_modifyitems(config, items):
    def runs(item):
        slow = "slow" in item.keywords
        if config.getoption("full"):
            return slow or "any_compiler" not in item.keywords
        return not slow or config.getoption("markexpr")

    config.hook.pytest_deselected(items=[item for item in items if not runs(item)])
    items[:] = filter(runs, items.copy())


@pytest.fixture(autouse=True)
def _optimise_long_computations(request):
    as_users = request.config.getoption("full") and "any_compiler" not in request.keywords
    optimises = as_users or "optimised" in request.keywords
    jax.config.update("jax_disable_most_optimizations", not optimises)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Linux lets a process map 65,530 regions of memory, and XLA crashes when it has used them."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    import jaxssm

    doctest_namespace.update(eqx=equinox, jax=jax, ssm=jaxssm)

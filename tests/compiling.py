"""Counting compilations, and comparing a plain call with the same call under `jit`."""

import contextlib
import os
from unittest import mock

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose


@contextlib.contextmanager
def compilations():
    """A list that receives the name of each program that XLA compiles in this context."""
    names = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def nothing_compiles():
    """Fail if this context needs any program that is not in memory already."""
    with mock.patch.dict(os.environ, JAXSSM_CACHE="0"), compilations() as names:
        yield
    assert names == [], names


def assert_as_under_jit(verb, *arguments, rtol=1e-9):
    """Under `jit` nothing is padded and nothing stands in, so that is the independent answer."""
    found, expected = verb(*arguments), eqx.filter_jit(verb)(*arguments)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, x), y in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        assert isinstance(x, jax.Array), path
        x, y = (jax.random.key_data(z) if z.dtype == jax.random.key(0).dtype else z for z in (x, y))
        size = np.abs(np.asarray(y, float)[np.isfinite(np.asarray(y))]).max(initial=1e-3)
        assert_allclose(x, y, rtol=0, atol=rtol * size, err_msg=str(path), strict=True)
    return found


def slow(test):
    """Mark a test that spends its time compiling, and does not depend on XLA's optimiser."""
    return pytest.mark.slow(pytest.mark.any_compiler(test))

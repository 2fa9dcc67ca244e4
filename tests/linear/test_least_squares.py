import jax
import numpy as np
import pytest

from jaxssm._linear.least_squares import least_squares


@pytest.mark.parametrize("condition", [1, 1e2, 1e3, 1e4, 1e6, 1e9])
def test_the_error_is_that_of_a_stable_solver_at_any_conditioning(condition):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=shape))[0] for shape in ((40, 4), (4, 4)))
    columns, truth = left * np.geomspace(1, 1 / condition, 4) @ right, rng.normal(size=4)
    found, absorbed = jax.jit(least_squares)(columns, columns @ truth, columns)
    np.testing.assert_allclose(found, truth, rtol=0, atol=1e-14 * condition)
    assert not absorbed.any()

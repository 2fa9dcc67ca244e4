"""`unconstrain` is one to one, gives valid models everywhere, and knows its Jacobian."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxssm as ssm

pytestmark = pytest.mark.any_compiler


class Everything(ssm.AbstractLinearGaussian):
    rate: jax.Array = ssm.positive(default=[2.0, 3.0])
    share: float = ssm.interval(-1, 3, default=0.5)
    weights: jax.Array = ssm.simplex(default=[[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]])
    cov: jax.Array = ssm.covariance(default=[[4.0, 1.0, 0.5], [1.0, 2.0, 0.0], [0.5, 0.0, 1.0]])
    ar: jax.Array = ssm.extend.autoregressive(default=[0.5, 0.2])
    slope: float = ssm.real(default=-7.0)
    period: float = ssm.constant(default=12.0)

    def system(self):
        return ssm.LocalLevel().system()


FIXED = ["rate[0]", "weights[1,1]"]


def test_the_tree_holds_only_free_numbers_and_leads_back():
    free, restore = ssm.unconstrain(Everything(), FIXED)
    assert free.period is None
    assert ravel_pytree(free)[0].size == len(ssm.parameter_names(Everything(), FIXED))
    assert_allclose([free.rate[0], free.share, free.slope], [np.log(3), np.log(1.5 / 2.5), -7])
    back = eqx.filter_jit(restore)(free)
    assert_allclose(ravel_pytree(back)[0], ravel_pytree(Everything())[0], atol=1e-14)
    with pytest.raises(ValueError, match="`free` must hold arrays of the shapes"):
        restore(Everything())


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_every_finite_point_is_a_valid_model(x64):
    with jax.enable_x64(x64):
        free, restore = ssm.unconstrain(Everything(), FIXED)
        (point, unravel), rng = ravel_pytree(free), np.random.default_rng(0)
        restored = jax.jit(lambda point: restore(unravel(point)))
        for scale in np.repeat([1, 30, 1e3, 1e30], 10):
            model = restored(scale * rng.normal(size=point.shape).astype(point.dtype))
            Everything(**vars(model))  # The constructor raises for an invalid value.
            assert_allclose([model.rate[0], model.weights[1, 1], model.period], [2, 0.1, 12], 1e-6)
            assert np.abs(np.roots([1, *-np.asarray(model.ar, float)])).max() < 1 + 1e-3


@pytest.mark.slow
def test_an_autoregression_stays_stationary_enough_for_its_likelihood():
    free, restore = ssm.unconstrain(ssm.ARIMA((5, 0, 0)), ["noise_var"])
    signs = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=5)))

    def likelihood(point):
        return ssm.log_likelihood(restore(jax.tree.map(lambda _: point, free)), np.arange(9.0))

    points = np.vstack([scale * signs for scale in (2, 3, 1e3)])
    assert np.isfinite(jax.jit(lambda: jax.lax.map(likelihood, points))()).all()


@pytest.mark.slow
def test_the_log_jacobian_is_that_of_finite_differences():
    free, restore = ssm.unconstrain(Everything(), FIXED)
    point, unravel = ravel_pytree(free)

    def natural(point):
        m = restore(unravel(point))
        parts = [m.rate[1], m.share, m.weights[0, :2], m.weights[1, 0], m.cov[np.tril_indices(3)]]
        return np.hstack([*parts, m.ar, m.slope])

    jacobian = [(natural(point + h) - natural(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))]
    assert_allclose(restore.log_jacobian(free), np.linalg.slogdet(jacobian)[1], atol=1e-7)


def test_a_start_on_a_boundary_is_named():
    with pytest.warns(ssm.FitWarning, match="`level_var` starts on the boundary"):
        free, restore = ssm.unconstrain(ssm.LocalLevel(0.0, 1.0))
    assert np.isfinite(free.level_var)
    assert restore(free).level_var < 1e-300


def test_a_panel_is_indexed_by_position_label_and_mask():
    y = {"a": [1, 2], "b": [3, 4], "c": [5, 6]}
    panel = ssm.Panel(y, inputs=y, times={"a": [0, 1], "b": [0, 2], "c": [0, 3]})
    for units in (["c", "b"], [2, 1], np.array([-1, 1]), slice(2, 0, -1)):
        some = panel[units]
        assert list(some.labels.units) == ["c", "b"]
        assert_allclose(
            [some.y[:, 0, 0], some.inputs[:, 0, 0], some.times[:, 1]], [[5, 3]] * 2 + [[3, 2]]
        )
    assert len(panel[[True, False, True]]) == 2
    assert isinstance(panel["b"], ssm.Series)
    assert [float(unit.times[1]) for unit in panel] == [1, 2, 3]
    taken = jax.jit(lambda units: panel[units].y[:, 0, 0])(jnp.array([2, 3]))
    assert taken.tolist() == [5, np.inf]
    with pytest.raises(KeyError, match="no unit 'd'"):
        panel["d"]
    with pytest.raises(IndexError, match="has 3 units"):
        panel[[3]]

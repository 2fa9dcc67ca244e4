"""Workloads for linear Gaussian models."""

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxssm as ssm

from .harness import Peer, Workload


def _random_parameters(states, series):
    """A stable dense transition, dense loadings, and the Cholesky factors of two dense noises."""
    rng = np.random.default_rng(0)
    transition = rng.normal(size=(states, states))
    transition *= 0.9 / np.abs(np.linalg.eigvals(transition)).max()
    roots = [np.tril(rng.normal(size=(n, n)), -1) / 2 + np.eye(n) for n in (states, series)]
    arrays = (transition, roots[0], rng.normal(size=(series, states)), roots[1])
    return tuple(map(jnp.asarray, arrays))


def _model(transition, transition_root, observation, observation_root):
    # cuthbert starts one step before the data, so all sides start from N(0, I) there.
    transition_cov = transition_root @ transition_root.T
    return ssm.LinearGaussian(
        transition=transition,
        transition_cov=transition_cov,
        observation=observation,
        observation_cov=observation_root @ observation_root.T,
        initial=ssm.Gaussian(
            jnp.zeros(len(transition)), transition @ transition.T + transition_cov
        ),
    )


def likelihood(scale=1, states=4, series=2, target=6):
    model = _model(*_random_parameters(states, series))
    y = ssm.simulate(model, jax.random.key(0), 1000 * scale).data.y
    peer = KalmanFilter(
        series,
        states,
        transition=np.array(model.transition),
        state_cov=np.array(model.transition_cov),
        selection=np.eye(states),
        design=np.array(model.observation),
        obs_cov=np.array(model.observation_cov),
    )
    peer.bind(np.array(y))
    peer.initialize_known(np.array(model.initial.mean), np.array(model.initial.cov))
    return Workload(
        f"Log-likelihood, {states} states, {series} series, T = 1,000",
        ssm.log_likelihood,
        (model, y),
        [Peer("statsmodels", peer.loglike, target)],
        calls=("jit", "plain"),
    )


def large_likelihood(scale=1):
    return likelihood(scale, 32, 8, target=2)


def _gradients(name, method, peer, target, scale):
    """The value and gradient under `jit`, by `method` and by `peer`, a function of the same two."""
    parameters = _random_parameters(4, 2)
    y = ssm.simulate(_model(*parameters), jax.random.key(0), 1000 * scale).data.y
    compiled = jax.jit(jax.value_and_grad(peer))
    # dynamax adds 1e-9 to the diagonal of what it factors.
    other = Peer(peer.__name__, lambda: compiled(parameters, y), target, 1e-6, compiles=True)
    ours = jax.value_and_grad(lambda x, y: ssm.log_likelihood(_model(*x), y, method=method))
    return Workload(name, ours, (parameters, y), [other], calls=("jit",))


def gradient(scale=1):
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    def dynamax(parameters, y):
        m = _model(*parameters)
        matrices = (m.transition, m.transition_cov, m.observation, m.observation_cov)
        packed = make_lgssm_params(m.initial.mean, m.initial.cov, *matrices)
        return lgssm_filter(packed, y).marginal_loglik

    return _gradients("Value and gradient, 4 states, T = 1,000", ssm.Kalman(), dynamax, 20, scale)


def square_root_gradient(scale=1):
    from cuthbert import filter as run_filter
    from cuthbert.gaussian.kalman import build_filter

    def cuthbert(parameters, y):
        transition, transition_root, observation, observation_root = parameters
        kalman = build_filter(
            jnp.zeros(4),
            jnp.eye(4),
            lambda _: (transition, jnp.zeros(4), transition_root),
            lambda row: (observation, jnp.zeros(2), observation_root, row),
        )
        return run_filter(kalman, y, kalman.init_prepare()).log_normalizing_constant[-1]

    name = "The same by square-root filters"
    return _gradients(name, ssm.SquareRootKalman(), cuthbert, None, scale)


def structural_gradient(scale=1):
    model = ssm.Structural(trend=True, seasonal=12, level_var=0.1)
    y = ssm.simulate(model, jax.random.key(0), 1000 * scale).data.y
    peer = UnobservedComponents(np.ravel(y), "lltrend", seasonal=12, use_exact_diffuse=True)
    values = np.array(jax.tree.leaves(model))
    return Workload(
        "Trend and monthly seasonal (13 states), T = 1,000, value and gradient",
        jax.value_and_grad(ssm.log_likelihood),
        (model, y),
        [Peer("statsmodels", lambda: (peer.loglike(values), *peer.score(values)), target=6)],
        calls=("jit",),
    )


def regression_fit(scale=1):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(500 * scale, 50))
    y = (
        inputs @ rng.normal(size=50)
        + np.cumsum(rng.normal(size=len(inputs)))
        + 2 * rng.normal(size=len(inputs))
    )

    def ours(data):
        fit = ssm.fit(ssm.Regression(ssm.LocalLevel()), data)
        return fit.model.coef, fit.stderr.coef

    def with_statsmodels():
        peer = UnobservedComponents(y, "local level", exog=inputs, use_exact_diffuse=True)
        # The fit includes its default standard errors, which are of another kind than ours.
        return peer.fit(disp=False, maxiter=1000).params[2:]

    return Workload(
        "Fit of a local level with 50 regressors, T = 500",
        ours,
        (ssm.Series(y, inputs=inputs),),
        [Peer("statsmodels", with_statsmodels, target=20, tolerance=1e-3)],
    )


def many_fits(scale=1):
    count, sample = 1000 * scale, 20
    design = ssm.Panel(np.zeros((count, 500)))
    y = np.array(ssm.simulate(ssm.LocalLevel(0.5, 1.0), jax.random.key(0), design).data.y[..., 0])

    def ours(y):
        fits = ssm.fit_batch(ssm.LocalLevel(), y)
        return np.asarray(fits.estimates)[:sample], np.asarray(fits.cov)[:sample]

    def with_statsmodels():
        peers = [
            UnobservedComponents(row, "local level", use_exact_diffuse=True) for row in y[:sample]
        ]
        fits = [peer.fit(disp=False) for peer in peers]
        return [fit for fit in fits if len(fit.bse)]

    def compare(ours, fits):
        """Its default standard errors are timed, and those of its numerical Hessian compared."""
        np.testing.assert_allclose(ours[0], [fit.params[::-1] for fit in fits], rtol=2e-3)
        ratios = ours[1] / [fit.cov_params_approx[::-1, ::-1] for fit in fits]
        return f"the covariances differ by at most {np.abs(ratios - 1).max():.2%}."

    peer = Peer("statsmodels", with_statsmodels, 100, share=sample / count, compare=compare)
    return Workload("1,000 local-level fits with standard errors, T = 500", ours, (y,), [peer])

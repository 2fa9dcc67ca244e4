"""Workloads for linear Gaussian models."""

import warnings

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import kalman as cuthbert_kalman
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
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
    )


def large_likelihood(scale=1):
    return likelihood(scale, 32, 8, target=2)


def gradient(scale=1):
    parameters = _random_parameters(4, 2)
    y = ssm.simulate(_model(*parameters), jax.random.key(0), 1000 * scale).data.y

    def ours(parameters, y):
        return ssm.log_likelihood(_model(*parameters), y)

    def with_dynamax(parameters, y):
        m = _model(*parameters)
        matrices = (m.transition, m.transition_cov, m.observation, m.observation_cov)
        packed = make_lgssm_params(m.initial.mean, m.initial.cov, *matrices)
        return lgssm_filter(packed, y).marginal_loglik

    def with_cuthbert(parameters, y):
        transition, transition_root, observation, observation_root = parameters
        kalman = cuthbert_kalman.build_filter(
            jnp.zeros(4),
            jnp.eye(4),
            lambda _: (transition, jnp.zeros(4), transition_root),
            lambda row: (observation, jnp.zeros(2), observation_root, row),
        )
        return cuthbert.filter(kalman, y, kalman.init_prepare()).log_normalizing_constant[-1]

    def peer(name, function, target):
        compiled = jax.jit(jax.value_and_grad(function))
        # dynamax adds 1e-9 to the diagonal of what it factors.
        return Peer(name, lambda: compiled(parameters, y), target, tolerance=1e-6)

    return Workload(
        "The same, value and gradient",
        jax.value_and_grad(ours),
        (parameters, y),
        [peer("dynamax", with_dynamax, 20), peer("cuthbert", with_cuthbert, None)],
    )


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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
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
        return np.asarray(fits.estimates)[:sample], np.asarray(fits.stderr.noise_var)[:sample]

    def with_statsmodels():
        peers = [
            UnobservedComponents(row, "local level", use_exact_diffuse=True) for row in y[:sample]
        ]
        fits = [peer.fit(disp=False) for peer in peers]
        # Its default standard errors are of another kind than ours, so they are only timed.
        return np.array([np.r_[fit.params[::-1], fit.bse][:2] for fit in fits])

    peer = Peer("statsmodels", with_statsmodels, 100, tolerance=1e-3, share=sample / count)
    return Workload(
        "1,000 local-level fits with standard errors, T = 500", ours, (y,), [peer], jit=False
    )

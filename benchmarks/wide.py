"""Workloads with many series and few states."""

import jax
import numpy as np
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import jaxssm as ssm

from .harness import Peer, Workload
from .real_data import employment_growth

EM_STEPS = 200


def factor_model(scale=1):
    y = np.tile(employment_growth(60), (scale, 1))

    def ours(y):
        fit = ssm.fit(ssm.DynamicFactor(60, factors=3, mean=False), y)
        return fit.log_likelihood, fit.cov

    def with_statsmodels():
        peer = DynamicFactorMQ(
            y, factors=1, factor_multiplicities=3, idiosyncratic_ar1=False, standardize=False
        )
        return peer.filter(peer.fit(disp=False, return_params=True), cov_type="none").llf

    def compare(ours, value):
        return f"our maximum is {ours[0] - value:+.2f} higher. It gives no standard errors."

    return Workload(
        f"Factor model: 60 US industries, 3 factors, T = 400, {np.isnan(y).mean():.0%} missing",
        ours,
        (y,),
        [Peer("statsmodels", with_statsmodels, 1.5, compare=compare)],
    )


def em_steps(scale=1):
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM

    y = np.tile(employment_growth(20), (scale, 1))
    loadings, eye = np.random.default_rng(0).normal(size=(20, 3)), np.eye(3)
    model = ssm.LinearGaussian(
        transition=eye / 2,
        transition_cov=eye,
        observation=loadings,
        observation_cov=np.eye(20),
        initial=ssm.Gaussian(np.zeros(3), eye),
        transition_offset=np.zeros(3),
        observation_offset=np.zeros(20),
    )
    peer = LinearGaussianSSM(3, 20)
    start, properties = peer.initialize(
        initial_mean=model.initial.mean,
        initial_covariance=model.initial.cov,
        dynamics_weights=model.transition,
        dynamics_covariance=model.transition_cov,
        emission_weights=model.observation,
        emission_covariance=model.observation_cov,
    )

    @jax.jit
    def with_dynamax(start, y):
        """The loop of its `fit_em`, compiled once, and with the initial law held as ours is."""

        def step(parameters, _):
            statistics, values = jax.vmap(lambda y: peer.e_step(parameters, y))(y[None])
            new = peer.m_step(parameters, properties, statistics, None)[0]
            return new._replace(initial=start.initial), values.sum()

        return jax.lax.scan(step, start, length=EM_STEPS + 1)[1][-1]

    def ours(steps):
        plain = ssm.EM(accelerate=False)
        return ssm.fit(model, y, optimizer=plain, max_steps=steps, tolerance=0).log_likelihood

    return Workload(
        f"{EM_STEPS} steps of EM: 20 US industries, 3 states, T = 400",
        ours,
        (EM_STEPS,),
        [Peer("dynamax", lambda: with_dynamax(start, y), 2, tolerance=1e-5, compiles=True)],
        overhead=lambda: ours(0),  # The Hessian and the standard errors, which dynamax lacks.
    )

"""Workloads for particle methods. Random numbers differ, so the sides agree only to their noise."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from .harness import Peer, Workload
from .real_data import stock_returns

KEY = jax.random.key(0)
SCALE, PERSISTENCE, SIGMA = 0.7, 0.97, 0.17


def _with_particles(y, size):
    import particles
    from particles import state_space_models

    model = state_space_models.StochVol(mu=2 * np.log(SCALE), rho=PERSISTENCE, sigma=SIGMA)
    problem = state_space_models.Bootstrap(ssm=model, data=y)

    def run():
        smc = particles.SMC(fk=problem, N=size, resampling="systematic", collect="off")
        smc.run()
        return smc.logLt

    return Peer("particles", run, target=2, tolerance=1e-3, compiles=True)


def _with_pypomp(y, size):
    """The same model, with the vectorised transition that its manual advises for a CPU."""
    import pandas as pd
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"X": theta_["sigma"] / jnp.sqrt(1 - theta_["rho"] ** 2) * jax.random.normal(key)}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        noise = jax.random.normal(key, X_["X"].shape)
        return {"X": theta_["rho"] * X_["X"] + theta_["sigma"] * noise}

    def dmeas(Y_, X_, theta_, covars, t):
        log_var = X_["X"] + 2 * jnp.log(theta_["scale"])
        return -(np.log(2 * np.pi) + log_var + Y_["y"] ** 2 * jnp.exp(-log_var)) / 2

    theta = pypomp.PompParameters({"scale": SCALE, "rho": PERSISTENCE, "sigma": SIGMA})
    table = pd.DataFrame({"y": y}, index=np.arange(1.0, len(y) + 1))
    model = pypomp.Pomp(table, theta, ["X"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1)

    def run():
        model.pfilter(size, key=KEY)
        return float(np.ravel(model.theta.logLik)[0])

    return Peer("pypomp", run, target=3, tolerance=1e-3, compiles=True)


def bootstrap_filter(scale=1, peer=_with_particles):
    y, size = stock_returns(1000), 10_000 * scale
    return Workload(
        "Bootstrap filter: volatility of the S&P 500, 10,000 particles, T = 1,000",
        lambda model, y, key: ssm.log_likelihood(model, y, method=ssm.Particle(key, size)),
        (ssm.StochasticVolatility(SCALE, PERSISTENCE, SIGMA), y, KEY),
        [peer(y, size)],
    )


def beside_pypomp(scale=1):
    return bootstrap_filter(scale, _with_pypomp)


def numpy_ml_smoother(y, size):
    """The same algorithm for the tanh model, with derivatives worked out by hand."""
    rng, count = np.random.default_rng(0), len(y)
    gains = 1 + 0.5 * np.sin(2 * np.pi * np.arange(count + 1) / 20)

    def resample(weights, number):
        return np.searchsorted(np.cumsum(weights), (np.arange(number) + rng.random()) / number)

    x, weights, clouds = rng.normal(size=size), np.full(size, 1 / size), []
    for k in range(count):
        if k > 0:
            if 1 / (weights @ weights) < size / 2:
                x, weights = x[resample(weights, size)], np.full(size, 1 / size)
            x = gains[k] * np.tanh(np.pi * x) + 0.2**0.5 * rng.normal(size=size)
        weights = weights * np.exp(-((y[k] - x / 2) ** 2) / 2)
        weights /= weights.sum()
        clouds.append((x, weights))

    def target(x, k, centres, log_weights, variance, following):
        """The value, score, information and cross information at each entry of `x`."""
        errors = (centres - x[:, None]) / variance
        joint = log_weights - errors**2 * (variance / 2)
        peak = joint.max(axis=1)
        shares = np.exp(joint - peak[:, None])
        total, bent = shares.sum(axis=1), np.tanh(np.pi * x)
        link = (k < count - 1) / 0.2
        miss, slope = following - gains[k + 1] * bent, gains[k + 1] * np.pi * (1 - bent**2)
        value = peak + np.log(total) - (y[k] - x / 2) ** 2 / 2 - link * miss**2 / 2
        if len(x) > 1:
            return value
        mean = shares[0] @ errors[0] / total
        missing = shares[0] @ errors[0] ** 2 / total - mean**2
        score = mean + (y[k] - x / 2) / 2 + link * miss * slope
        onward = link * slope * (slope + 2 * np.pi * bent * miss)
        return value, score, 1 / variance - missing + 0.25 + onward, link * slope

    estimates, variances = np.zeros(count + 1), np.zeros(count + 1)
    for k in reversed(range(count)):
        mixture = (np.zeros(1), np.zeros(1), 1.0)
        if k > 0:
            mixture = (gains[k] * np.tanh(np.pi * clouds[k - 1][0]), np.log(clouds[k - 1][1]), 0.2)
        rest = (k, *mixture, estimates[k + 1])
        candidates = clouds[k][0][resample(clouds[k][1], 50)]
        x = candidates[[np.argmax(target(candidates, *rest))]]
        value, score, information, cross = target(x, *rest)
        while score**2 / abs(information) > 4e-12:
            step = score / abs(information)
            while (trial := target(x + step, *rest))[0] < value - 1e-13:
                step /= 2
            x, (value, score, information, cross) = x + step, trial
        estimates[k] = x[0]
        variances[k] = (1 / information + (cross / information) ** 2 * variances[k + 1])[0]
    return estimates[:-1], variances[:-1]


def ml_smoother(scale=1):
    model, size = ssm.TanhModel(), 2000 * scale
    y = ssm.simulate(model, KEY, 100).data.y[:, 0]

    def ours(model, y, key):
        found = ssm.ml_smooth(model, y, method=ssm.Particle(key, size))
        return found.estimate[:, 0], found.cov[:, 0, 0]

    plain = np.array(y)
    peer = Peer("NumPy", lambda: numpy_ml_smoother(plain, size), 10, 0.01, np.median)
    return Workload(
        "ML smoother, tanh model, T = 100, 2,000 particles", ours, (model, y, KEY), [peer]
    )

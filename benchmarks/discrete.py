"""Workloads for discrete states, on real data: each fit has one start, and standard errors."""

import atexit
import io
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np

import jaxssm as ssm

from .harness import Peer, Workload
from .real_data import stock_returns

STATES = 3
MOVES = [[0, 1, 0, 1], [1, 0, 1, 1], [0, 1, 0, 1], [0, 0, 0, 0]]
# R stays running, so that its start is not timed. It fits once for each line that it reads.
MSM = """
suppressMessages(library(msm))
rates <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), c(0, 0, 0, 0))
lines <- file("stdin", "r")
while (length(readLines(lines, 1))) {
  fit <- msm(state ~ years, PTNUM, cav, qmatrix = rates, deathexact = 4)
  cat(format(-fit$minus2loglik / 2, digits = 12), "\\n")
  flush(stdout())
}
"""


def _maximum(model, data):
    fit = ssm.fit(model, data, starts=1)
    return fit.log_likelihood, fit.cov


def hamilton(scale=1):
    import statsmodels.api as sm

    y = np.tile(ssm.datasets.us_gnp_growth().y[:, 0], scale)

    def peer():
        found = sm.tsa.MarkovAutoregression(y, 2, 4, switching_ar=False).fit()
        assert np.isfinite(found.bse).all()
        return found.llf

    return Workload(
        "Hamilton's switching autoregression",
        _maximum,
        (ssm.SwitchingRegression(2, ar_order=4), y),
        [Peer("statsmodels", peer, 20, 1e-7)],
    )


def gaussian_fit(scale=1):
    from hmmlearn import hmm

    y = np.tile(stock_returns(2780), scale)

    def peer(implementation):
        options = {"n_iter": 10_000, "tol": 1e-6, "covars_prior": 0, "random_state": 0}
        found = hmm.GaussianHMM(STATES, implementation=implementation, **options).fit(y[:, None])
        return found.score(y[:, None])

    def gap(ours, theirs):
        return f"its maximum is {theirs - ours[0]:+.4f} from ours"

    return Workload(
        f"Gaussian HMM of the S&P 500, {STATES} states, T = {len(y):,}",
        _maximum,
        (ssm.GaussianHMM(STATES, initial=np.full(STATES, 1 / STATES)), y),
        [
            Peer("hmmlearn", lambda: peer("log"), 3, compare=gap),
            Peer('hmmlearn, "scaling"', lambda: peer("scaling"), None, compare=gap),
        ],
    )


def gradient(scale=1):
    from dynamax import hidden_markov_model as theirs

    y = jnp.asarray(np.tile(stock_returns(2780), scale))[:, None]
    values = {"mean": [-0.1, 0.0, 0.1], "var": [3.0, 1.0, 0.3], "initial": [0.2, 0.3, 0.5]}
    model, peer = ssm.GaussianHMM(STATES, **values), theirs.GaussianHMM(STATES, 1)
    start, _ = peer.initialize(
        initial_probs=model.initial,
        transition_matrix=model.transition,
        emission_means=model.mean[:, None],
        emission_covariances=model.var[:, None, None],
    )
    their_gradient = jax.jit(jax.value_and_grad(peer.marginal_log_prob))

    def ours(model, y):
        value, slopes = jax.value_and_grad(ssm.log_likelihood)(model, y)
        return value, slopes.mean, slopes

    def run():
        value, slopes = their_gradient(start, y)
        return value, slopes.emissions.means[:, 0]

    return Workload(
        "The value and the gradient of that HMM",
        ours,
        (model, y),
        [Peer("dynamax", run, 5, compiles=True)],
        calls=("jit",),
    )


def multi_state(scale=1):
    import pandas as pd

    command = ["Rscript", "-e", "write.csv(msm::cav, stdout())"]
    found = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not found or found.returncode:
        raise ModuleNotFoundError(name="R with msm")
    table = pd.read_csv(io.StringIO(found.stdout))
    table = pd.concat([table.assign(PTNUM=table.PTNUM + 10**6 * i) for i in range(scale)])
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    r = subprocess.Popen(["Rscript", "-e", MSM], **pipes)
    atexit.register(r.kill)

    def peer():
        print(file=r.stdin)
        return float(r.stdout.readline())

    return Workload(
        "Multi-state model: 622 heart transplants, exact deaths",
        _maximum,
        (
            ssm.MultiState(MOVES, states=[1, 2, 3, 4], exact=[4]),
            ssm.Panel.from_frame(table, unit="PTNUM", time="years", y="state", grid=False),
        ),
        [Peer("R's msm", peer, 20, 1e-7, elsewhere=True)],
    )

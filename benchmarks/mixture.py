"""The workload for mixtures of jump processes."""

import jax
import numpy as np
import scipy.linalg

import jaxssm as ssm

from .harness import Peer, Workload

WEIGHTS = np.array([[0.5, 0.3, 0.2], [0.25, 0.55, 0.2], [0.6, 0.1, 0.3]])
RATES = np.array(
    [
        [[0, 1.2, 0.8], [0.2, 0, 0.2], [1.2, 1.8, 0]],
        [[0, 2.4, 0.6], [0.2, 0, 0.2], [0.4, 1.6, 0]],
        [[0, 1.6, 2.4], [0.2, 0, 0.2], [3.0, 2.0, 0]],
    ]
)


def numpy_fit(first, jumps, times, weights, rates):
    """EM until no parameter moves by 1e-8, then standard errors by Louis's formula."""
    change = np.inf
    while change > 1e-8:
        joint = first @ np.log(weights) + jumps @ np.log(rates).T - times @ rates.T
        shares = np.exp(joint - joint.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        starts, counts = first.T @ shares, shares.T @ jumps
        new = starts / starts.sum(axis=1, keepdims=True), counts / (shares.T @ times)
        change = max(np.abs(new[0] - weights).max(), np.abs(new[1] - rates).max())
        weights, rates = new

    blocks = [np.diag(row[:2]) + row[2] for row in starts / weights**2]
    information = scipy.linalg.block_diag(*blocks, np.diag((counts / rates**2).ravel()))
    mean_scores = np.zeros((len(first), 24))
    for m, sign in enumerate(np.array([[1, 0], [0, 1], [-1, -1]])):
        scores = np.zeros_like(mean_scores)
        scores[:, :6] = first @ np.kron(np.diag(1 / weights[:, m]), sign)
        scores[:, 6 * m + 6 : 6 * m + 12] = jumps / rates[m] - times
        weighted = shares[:, m : m + 1] * scores
        information -= weighted.T @ scores
        mean_scores += weighted
    information += mean_scores.T @ mean_scores
    return np.r_[weights[:, :2].ravel(), rates.ravel()], np.linalg.inv(information)


def jump_fit(scale=1):
    truth = ssm.JumpMixture(WEIGHTS, RATES)
    paths = ssm.simulate(truth, jax.random.key(0), ssm.Cohort(4000 * scale, 30.0)).data
    weights, rates = np.full((3, 3), 1 / 3), (RATES + RATES.mean(axis=0)) / 2
    off = ~np.eye(3, dtype=bool)
    arrays = (np.eye(3)[paths.start], np.array(paths.counts)[:, off])
    arrays += (np.repeat(np.array(paths.occupation), 2, axis=1), weights, rates[:, off])

    def ours(start, paths):
        fit = ssm.fit(start, paths)
        return fit.estimates, fit.cov

    return Workload(
        "Jump-mixture fit with standard errors, 4,000 paths",
        ours,
        (ssm.JumpMixture(weights, rates), paths),
        [Peer("NumPy", lambda: numpy_fit(*arrays), target=6, tolerance=1e-6)],
    )

"""The jump mixture of Surya's simulation study, and the paper's formulas in NumPy."""

import numpy as np
import scipy.linalg
import scipy.special

import jaxssm as ssm

WEIGHTS = np.array([[0.5, 0.3, 0.2], [0.25, 0.55, 0.2], [0.6, 0.1, 0.3]])
RATES = np.array(
    [
        [[-2.0, 1.2, 0.8], [0.2, -0.4, 0.2], [1.2, 1.8, -3.0]],
        [[-3.0, 2.4, 0.6], [0.2, -0.4, 0.2], [0.4, 1.6, -2.0]],
        [[-4.0, 1.6, 2.4], [0.2, -0.4, 0.2], [3.0, 2.0, -5.0]],
    ]
)
OFF = ~np.eye(3, dtype=bool)


def paper_model():
    return ssm.JumpMixture(WEIGHTS, RATES)


class ByHand:
    """Sections 4.1 to 4.3 at one model, for three states and three regimes."""

    def __init__(self, model, paths):
        self.phi, self.q = np.asarray(model.weights), np.asarray(model.rates)[:, OFF]
        self.b = np.eye(3)[np.asarray(paths.start)]
        self.n = np.asarray(paths.counts)[:, OFF]
        self.t = np.repeat(np.asarray(paths.occupation), 2, axis=1)
        joint = self.b @ np.log(self.phi) + self.n @ np.log(self.q).T - self.t @ self.q.T
        self.log_likelihood = scipy.special.logsumexp(joint, axis=1).sum()
        self.w = scipy.special.softmax(joint, axis=1)

    def em_step(self):
        starts = self.b.T @ self.w
        phi = starts / starts.sum(axis=1, keepdims=True)
        return np.r_[phi[:, :2].ravel(), ((self.w.T @ self.n) / (self.w.T @ self.t)).ravel()]

    def complete(self):
        ratio = self.b.T @ self.w / self.phi**2
        blocks = [np.diag(row[:2]) + row[2] for row in ratio]
        return scipy.linalg.block_diag(*blocks, np.diag((self.w.T @ self.n / self.q**2).ravel()))

    def complete_scores(self):
        """Shape (paths, regimes, parameters)."""
        sign = np.array([[1, 0], [0, 1], [-1, -1]])
        of_phi = np.einsum("kx,xm,ml->kmxl", self.b, 1 / self.phi, sign)
        of_q = np.einsum("kmj,ml->kmlj", self.n[:, None] / self.q - self.t[:, None], np.eye(3))
        return np.concatenate([x.reshape(len(self.w), 3, -1) for x in (of_phi, of_q)], axis=-1)

    def scores(self):
        return np.einsum("km,kmi->ki", self.w, self.complete_scores())

    def observed_by_theorem_3(self):
        s = self.complete_scores()
        squares = np.einsum("km,kmi,kmj->ij", self.w, s, s)
        return self.complete() - squares + self.scores().T @ self.scores()

    def observed_by_section_4_2(self):
        w, b, phi = self.w, self.b, self.phi
        psi = (w[:, None, :2] - (phi[:, :2] / phi[:, 2:]) * w[:, None, 2:]) / phi[:, :2]
        phi_phi = scipy.linalg.block_diag(*np.einsum("kx,kxm,kxl->xml", b, psi, psi))
        a = self.n[:, None] / self.q - self.t[:, None]
        spread = w[:, None, :] * (np.eye(3) - w[:, :, None])
        q_q = self.complete()[6:, 6:] - np.einsum("kml,kmi,klj->milj", spread, a, a).reshape(18, 18)
        own = np.eye(3)[:2] / phi[:, :2, None] - np.eye(3)[2] / phi[:, 2:, None]
        phi_q = -np.einsum("kl,kxml,klj,kx->xmlj", w, own - psi[..., None], a, b).reshape(6, 18)
        return np.block([[phi_phi, phi_q], [phi_q.T, q_q]])

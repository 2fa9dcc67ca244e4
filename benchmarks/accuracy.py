"""DTQ's accuracy and time beside pymle's approximations: `python -m benchmarks.accuracy`."""

import time

import jax
import numpy as np
import scipy.linalg
import scipy.stats
from pymle.core import TransitionDensity as densities
from pymle.core.Model import Model1D
from pymle.models.CIR import CIR

import jaxssm as ssm

APPROXIMATIONS = ("Euler", "Ozaki", "ShojiOzaki", "Elerian", "Kessler", "AitSahalia")


class PeerWell(Model1D):
    def drift(self, x, t):
        return x - x**3

    def diffusion(self, x, t):
        return np.ones_like(x)


def exact_cir(start, end, dt):
    scale = 0.25 * -np.expm1(-dt) / 4
    return scipy.stats.ncx2.logpdf(end, 16, start * np.exp(-dt) / scale, scale=scale)


def exact_well(start, end, dt):
    """By the eigenfunctions of the process's Schrödinger operator, on a sinc basis."""
    x, spacing = np.linspace(-4.5, 4.5, 181, retstep=True)
    i = np.arange(1, len(x))
    kinetic = scipy.linalg.toeplitz(np.r_[np.pi**2 / 3, 2 * (-1.0) ** i / i**2]) / spacing**2
    energies, states = np.linalg.eigh(kinetic / 2 + np.diag((x - x**3) ** 2 + 1 - 3 * x**2) / 2)
    left, right = (np.sinc((points[:, None] - x) / spacing) @ states for points in (start, end))
    tilt = (end**2 - start**2) / 2 - (end**4 - start**4) / 4
    return np.log(left * right @ np.exp(-energies * dt) / spacing) + tilt


def timed(function):
    function()
    start = time.perf_counter()
    return np.asarray(function()), time.perf_counter() - start


def compare(name, model, peer, exact, dt):
    x = np.ravel(ssm.simulate(model, jax.random.key(0), ssm.Series(np.ones(1001), dt=dt)).data.y)
    start, end, truth = x[:-1], x[1:], exact(x[:-1], x[1:], dt)
    rows = {"jaxssm, default DTQ": timed(lambda: model.transition_log_density(start, end, dt))}
    for label in APPROXIMATIONS:
        density = getattr(densities, f"{label}Density")(peer)
        try:
            with np.errstate(all="ignore"):
                rows[f"pymle, {label}"] = timed(lambda f=density: np.log(f(start, end, 0, dt)))
        except NotImplementedError:
            continue
    assert np.isfinite(rows["jaxssm, default DTQ"][0]).all()
    # A peer is not charged for the points at which its density is undefined.
    errors = {
        label: np.mean(np.abs(logs - truth)[np.isfinite(logs)]) for label, (logs, _) in rows.items()
    }
    for label, (_, seconds) in rows.items():
        ratio = errors[label] / errors["jaxssm, default DTQ"]
        print(f"| {name} | {label} | {errors[label]:.2g} | {ratio:.0f}× | {1e3 * seconds:.2f} ms |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cir, well = CIR(), PeerWell()
    cir.params, well.params = np.array([1, 1, 0.5]), np.zeros(1)
    print("| Case | Method | Mean absolute error | Over ours | Time |\n|---|---|---|---|---|")
    compare("CIR, Δt = 1", ssm.CIR(1.0, 1.0, 0.5), cir, exact_cir, 1.0)
    compare("Double well, Δt = 0.5", ssm.DoubleWell(), well, exact_well, 0.5)

"""The first fit in a new process."""

import compileall
import subprocess
import sys

import numpy as np

import jaxssm

from .harness import Peer, Workload

OURS = """
import jax, jaxssm as ssm
jax.config.update("jax_enable_x64", True)
fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
print(fit.log_likelihood, fit.stderr.noise_var)
"""
THEIRS = """
import statsmodels.api as sm
flow = sm.datasets.nile.load().data.volume
fit = sm.tsa.UnobservedComponents(flow, "local level", use_exact_diffuse=True).fit(disp=False)
print(fit.llf, fit.bse.iloc[0])
"""


def _run(script):
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    return np.array(float(output.split()[0]))


def first_use():
    # pip writes bytecode for the peer as it installs, but not for a checkout.
    compileall.compile_dir(jaxssm.__path__[0], quiet=1)
    peer = Peer("statsmodels", lambda: _run(THEIRS), target=1 / 3, tolerance=1e-6)
    return Workload("A new process: import and fit the Nile", _run, (OURS,), [peer], jit=False)

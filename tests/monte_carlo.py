"""Judging a particle method by the spread of independent runs."""

import jax
import numpy as np

import jaxssm as ssm

KEY = jax.random.key(0)


def replicates(function, count=24, particles=1000):
    keys = jax.random.split(KEY, count)
    return jax.jit(lambda: jax.lax.map(lambda key: function(ssm.Particle(key, particles)), keys))()


def assert_centred(draws, expected):
    errors = np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))
    assert np.all(np.abs(np.mean(draws, axis=0) - expected) <= 4.5 * errors)

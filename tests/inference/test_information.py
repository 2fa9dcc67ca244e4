"""Surya's (2022) results on information matrices, on the jump mixture of his simulation study."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests.dense import finite_difference
from tests.jumps import ByHand, paper_model

COHORT = ssm.Cohort(4000, 30.0)
TRUTH = paper_model()
# The columns of Table 3 for J_y⁻¹ and for the sandwich (20), in per cent.
OBSERVED = [1.9388, 1.7741, 1.8214, 1.8659, 1.7662, 1.2513, 1.6035, 1.2261, 0.2513, 0.2508]
OBSERVED += [2.0585, 2.1467, 4.0896, 1.7960, 0.2889, 0.2892, 1.3570, 2.2857, 2.4698, 3.3039]
OBSERVED += [0.3205, 0.3199, 4.0344, 3.0657]
SANDWICH = [1.0779, 1.0098, 0.8773, 1.1454, 1.1110, 0.5987, 1.1395, 0.9335, 0.1962, 0.1963]
SANDWICH += [1.3217, 1.7252, 2.4559, 1.2670, 0.2269, 0.2269, 0.8450, 1.8286, 2.1921, 2.5553]
SANDWICH += [0.2788, 0.2785, 3.2128, 2.7344]


@pytest.fixture(scope="module")
def paths():
    return ssm.simulate(TRUTH, jax.random.key(0), COHORT).data


@pytest.fixture(scope="module")
def best(paths):
    # With a trace, this shares its compiled program with the tests of the optimisers.
    return ssm.fit(TRUTH, paths, trace=True)


def assert_semidefinite(matrix):
    assert np.linalg.eigvalsh(matrix).min() >= -1e-12 * np.abs(matrix).max()


def test_autodiff_information_equals_the_closed_forms(paths):
    hand = ByHand(TRUTH, paths)
    expected = {
        "complete": hand.complete(),
        "observed": hand.observed_by_theorem_3(),
        "missing": hand.complete() - hand.observed_by_section_4_2(),
        "outer": hand.scores().T @ hand.scores(),
    }
    for kind, matrix in expected.items():
        assert_allclose(ssm.information(TRUTH, paths, kind=kind), matrix, rtol=1e-9, atol=1e-8)
    assert_allclose(ssm.log_likelihood(TRUTH, paths), hand.log_likelihood, rtol=1e-13)
    assert_allclose(ssm.smooth(TRUTH, paths).probabilities, hand.w, atol=1e-13)


def test_orderings_16_and_21_hold_and_recursion_17_rises_to_the_inverse(paths, best):
    observed, complete = (
        ssm.information(best.model, paths, kind=k) for k in ("observed", "complete")
    )
    inverse = np.linalg.inv(complete)
    chain = [0 * inverse, inverse @ observed @ inverse, inverse]
    chain += [ssm.recursive_inverse(observed, complete, steps=n) for n in (2, 10)] + [best.cov]
    assert_semidefinite(complete - observed)
    for smaller, larger in itertools.pairwise(chain):
        assert_semidefinite(larger - smaller)
    assert_allclose(ssm.recursive_inverse(observed, complete), best.cov, rtol=1e-7, atol=1e-15)
    with pytest.warns(ssm.AccuracyWarning, match="does not hold"):
        assert np.isnan(ssm.recursive_inverse(-observed, complete)).all()


def test_the_missing_fraction_is_the_rate_of_em(paths, best):
    def em_step(values):
        weights, rates = values[:6].reshape(3, 2), np.zeros((3, 3, 3))
        rates[:, ~np.eye(3, dtype=bool)] = values[6:].reshape(3, 6)
        return ByHand(ssm.JumpMixture(np.c_[weights, 1 - weights.sum(1)], rates), paths).em_step()

    fraction, rate = (
        ssm.missing_fraction(best.model, paths),
        finite_difference(em_step, best.estimates),
    )
    assert_allclose(fraction.matrix, rate, atol=1e-6)
    assert_allclose(fraction.largest, np.linalg.eigvals(rate).real.max(), atol=1e-6)
    complete = np.linalg.inv(ByHand(best.model, paths).complete())
    assert_allclose(fraction.by_parameter, 1 - np.diag(complete) / np.diag(best.cov), rtol=1e-6)


@pytest.mark.slow
def test_one_step_estimates_have_the_spread_of_sandwich_20():
    count = 40
    samples = [ssm.simulate(TRUTH, jax.random.key(i), COHORT).data for i in range(count)]
    result = ssm.one_step_estimates(TRUTH, samples)
    assert_allclose(result.estimates[3], ByHand(TRUTH, samples[3]).em_step(), rtol=1e-12)
    spread = np.sqrt(np.diag(result.spread_around_anchor))
    assert_allclose(100 * spread, SANDWICH, rtol=0.015)
    errors = np.sqrt(np.diag(np.linalg.inv(result.observed_information)))
    assert_allclose(100 * errors, OBSERVED, rtol=0.015)
    assert_allclose(result.estimates.std(0, ddof=1), spread, rtol=4 / np.sqrt(2 * count))

    hand = ByHand(TRUTH, samples[0])
    step = np.linalg.solve(hand.complete(), hand.scores().sum(0))
    linear = ssm.one_step_estimates(TRUTH, samples, step="em_gradient")
    assert_allclose(linear.estimates[0], np.r_[hand.phi[:, :2].ravel(), hand.q.ravel()] + step)

"""Choosing one status among several."""

import itertools
import pickle

import jax
import numpy as np
import pytest

import jaxssm as ssm
from jaxssm import StatusCode, extend
from jaxssm._core.status import first_failure, worst_unit
from jaxssm._core.status_codes import REGISTERED, Severity

DOUBTS = [code for code in StatusCode if REGISTERED[code].severity == Severity.DOUBT]


def statuses(codes):
    codes = np.array(codes, np.int32)
    return ssm.Status(*jax.device_put((codes, 0 * codes, 0 * codes)))


def test_every_code_is_registered_under_its_name():
    own = {number: meaning.name for number, meaning in REGISTERED.items() if number < 1000}
    assert own == {code.value: code.name for code in StatusCode}


def test_a_doubt_never_hides_a_failure():
    failures = [code for code in StatusCode if code not in (StatusCode.OK, *DOUBTS)]
    assert {StatusCode.COLLAPSE, StatusCode.SINGULAR_SCAN, StatusCode.PARTLY_MISSING} < {*failures}
    pairs = np.array(list(itertools.product((StatusCode.OK, *DOUBTS), failures)), np.int32)
    for both in (pairs, pairs[:, ::-1]):
        assert (jax.jit(first_failure)(*map(statuses, both.T)).code == pairs[:, 1]).all()
        assert (jax.jit(jax.vmap(worst_unit))(statuses(both)).code == pairs[:, 1]).all()


def test_among_equals_the_first_is_reported():
    first, second = (StatusCode.COLLAPSE, StatusCode.BOUNDARY), (StatusCode.UNSTABLE, DOUBTS[0])
    assert first_failure(statuses(first), statuses(second)).code.tolist() == list(first)


def test_an_outside_status_is_ranked_by_its_severity_and_not_by_its_number():
    doubt = extend.register_status(2**31 - 1, "ODD", Severity.DOUBT, "Odd {sets}{place}.")
    refusal = extend.register_status(5000, "UNFIT", Severity.REFUSAL, "Unfit.")
    assert first_failure(statuses(doubt), statuses(StatusCode.OVERFLOW)) == StatusCode.OVERFLOW
    assert first_failure(statuses(StatusCode.BOUNDARY), statuses(refusal)) == refusal
    assert worst_unit(statuses([doubt, StatusCode.OVERFLOW, 0])).unit == 1
    assert worst_unit(statuses([0, StatusCode.OVERFLOW, refusal])).unit == 2
    assert str(worst_unit(statuses([0, doubt]))) == "ODD: Odd {sets} at step 0 in unit 1."
    assert statuses([doubt, 0, doubt]).message == "1 OK, 2 ODD"
    assert pickle.loads(pickle.dumps(doubt)).name == "ODD"
    assert len(StatusCode) == 41


def test_a_status_cannot_take_the_number_or_the_name_of_another():
    for _ in range(2):
        extend.register_status(5001, "TWICE", Severity.DOUBT, "")
    for number, name in ((5001, "OTHER"), (5002, "TWICE"), (5002, "OVERFLOW"), (999, "LOW")):
        with pytest.raises(ValueError, match=r"Choose another|from 1000"):
            extend.register_status(number, name, Severity.DOUBT, "")
    with pytest.raises(ValueError, match="from 1000"):
        extend.register_status(5, "OVERFLOW", Severity.DOUBT, "")
    with pytest.raises(ValueError, match="not a valid"):
        StatusCode(999)


def test_a_status_whose_family_is_not_imported_still_prints():
    assert str(statuses(7000)).startswith("UNREGISTERED_7000: Status 7000 is not registered")


@pytest.mark.slow
def test_a_narrow_grid_in_one_unit_does_not_hide_why_another_is_impossible():
    method = ssm.DTQ(2, np.linspace(0.05, 1.6, 60), extrapolate=False)
    with pytest.warns(ssm.AccuracyWarning, match="is not positive.* in unit 1"):
        ssm.log_likelihood(ssm.CIR(), ssm.Panel([[1.5, 1.55], [-1.0, 1.0]]), method=method)


@pytest.mark.slow
def test_an_earlier_doubt_does_not_hide_the_collapse_of_a_continued_filter():
    model, method = ssm.TanhModel(noise_var=1e-8), ssm.Particle(jax.random.key(0), 100)
    with pytest.warns(ssm.AccuracyWarning, match="One particle"):
        start = ssm.filter(model, [0.3, 0.1], method=method)
    with pytest.warns(ssm.AccuracyWarning, match="collapsed at step 1"):
        ssm.filter(model, [0.2, 1e200], method=method, start=start)

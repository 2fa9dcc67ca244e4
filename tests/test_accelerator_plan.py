"""The plan for a GPU or a TPU, run on a CPU: the same answers, and no condition in a scan."""

import os
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._batch import chunk_program, executor
from jaxssm._families.linear.kernels import parallel
from jaxssm._numerics import plan
from tests.families.linear.test_wide import factor_case
from tests.lowering import conditions_in_scans, lowered_for_accelerators
from tests.test_every_family import CASES, KEY, VERBS, Y, documented

pytestmark = pytest.mark.any_compiler
slow = pytest.mark.slow


class Guided(ssm.TanhModel):
    def proposal_law(self, x, y, step):
        return ssm.Gaussian(self.transition_law(x, step).mean / 2 + y, 2 * self.transition_var)


def correlated(states, series, steps):
    rng = np.random.default_rng(0)
    model = ssm.LinearGaussian(
        transition=0.5 * np.eye(states) + 0.02,
        transition_cov=np.eye(states),
        observation=rng.normal(size=(series, states)),
        observation_cov=np.eye(series) + 0.3,
        initial=ssm.Stationary(),
    )
    y = rng.normal(size=(steps, series))
    y[5, 0] = np.nan
    return model, ssm.Series(y), ssm.Kalman()


def uneven_diffusion():
    """Most intervals share a step, and the shortest have their own."""
    rng, model = np.random.default_rng(0), ssm.OrnsteinUhlenbeck()
    data = ssm.Series(rng.normal(size=80) / 5, times=np.cumsum(rng.exponential(size=80)))
    return model, data, ssm.DTQ(8).sized_for(model, data)


# Cases whose likelihood takes a path of its own in one of the plans.
SPECIAL = {
    "steady state": lambda: correlated(8, 2, 210),
    "many correlated series": lambda: correlated(2, 13, 8),
    "collapsed": lambda: (factor_case()[0], ssm.Series(factor_case()[1]), ssm.Kalman()),
    "ARIMA panel": lambda: (ssm.ARIMA((1, 1, 1)), ssm.Panel([Y, Y[::-1]]), ssm.Kalman()),
    "guided particles": lambda: (Guided(), ssm.Series(Y), ssm.Particle(KEY, 50)),
    "uneven diffusion": uneven_diffusion,
}


def assert_alike_in_both_plans(function, *arguments, rtol=1e-8):
    expected = function(*arguments)
    with ssm.execution_plan("accelerator"):
        found = function(*arguments)
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=rtol, atol=rtol / 10), found, expected)


@slow
@pytest.mark.parametrize("name", CASES)
def test_every_verb_of_every_family_has_the_same_result(name):
    works = [verb for verb, works in documented(name).items() if works]

    @jax.jit
    def everything(model, data, method):
        found = {verb: VERBS[verb](model, data, method) for verb in works}
        return found, ssm.score(model, data, method=method)

    assert_alike_in_both_plans(everything, *CASES[name]())


@slow
@pytest.mark.parametrize("name", SPECIAL)
def test_special_paths_have_the_same_value_and_gradient_and_no_condition_in_a_scan(name):
    @jax.jit
    @jax.value_and_grad
    def value(model, data, method):
        return ssm.log_likelihood(model, data, method=method)

    assert_alike_in_both_plans(value, *SPECIAL[name]())
    assert conditions_in_scans(lowered_for_accelerators(value, *SPECIAL[name]())) == []


@slow
@pytest.mark.filterwarnings("ignore::jaxssm.FitWarning")
@pytest.mark.parametrize("name", ["Kalman", "Particle", "GammaMixture", "DTQ", "Enumeration"])
def test_a_study_of_each_family_has_the_same_fits(name):
    model, design, method = CASES[name]()
    design = {"Kalman": ssm.Series(np.ones(40), inputs=np.arange(40) ** 2)}.get(name, 40)
    design = ssm.Cohort(100, 3.0) if name == "Enumeration" else design
    options = {"max_steps": 3} if name == "Particle" else {}

    def fits():
        found = ssm.study(model, KEY, design, replicates=3, method=method, **options).fits
        return found.log_likelihood, found.status.code

    assert_alike_in_both_plans(fits, rtol=1e-6)


def test_the_check_of_scans_finds_the_conditions_of_the_plan_for_a_cpu():
    function = jax.jit(ssm.log_likelihood)
    model, data, _ = correlated(2, 2, 8)
    assert "stablehlo.case" in conditions_in_scans(function.lower(model, data))
    assert conditions_in_scans(lowered_for_accelerators(function, model, data)) == []

    def searches(x):
        return jax.lax.map(lambda x: jax.lax.while_loop(lambda x: x < 9, lambda x: 2 * x, x), x)

    assert conditions_in_scans(jax.jit(searches).lower(Y)) == ["stablehlo.while"]


@slow
def test_a_long_series_takes_the_parallel_filter_unless_it_has_no_noise(monkeypatch):
    monkeypatch.setattr(parallel, "LONG_SERIES", 6)
    calls, original = [], parallel.run_parallel_filter

    def watched(*given):
        jax.debug.callback(lambda: calls.append(1))
        return original(*given)

    @jax.jit
    def results(model):
        return jax.value_and_grad(ssm.log_likelihood)(model, Y[:6]), ssm.smooth(model, Y[:6]).cov

    monkeypatch.setattr(parallel, "run_parallel_filter", watched)
    for noise, is_parallel in ((0.0, False), (0.5, True)):
        assert_alike_in_both_plans(results, ssm.Structural(trend=True, noise_var=noise))
        jax.effects_barrier()
        assert bool(calls) == is_parallel


@slow
def test_chunks_shrink_until_the_compiled_program_is_within_the_budget(monkeypatch):
    def hungry(data):
        return jax.numpy.sort(data.y[:, 0, None] * np.arange(2000.0)[None], axis=None)[-2000]

    def watched(self, may_fail):
        compiled = original(self, may_fail)
        seen.append(compiled.peak_bytes())
        return compiled

    seen, original = [], chunk_program.ChunkProgram._compiled
    monkeypatch.setattr(executor, "_CHUNK_BYTES", 2**21)
    monkeypatch.setattr(chunk_program.ChunkProgram, "_compiled", watched)
    options = {"replicates": 100, "estimator": hungry}
    expected = ssm.study(ssm.LocalLevel(), KEY, 10, **options).estimates
    # The second time, the programs come from the disk.
    for _ in range(2):
        jax.clear_caches(), seen.clear()
        with ssm.execution_plan("accelerator"):
            assert_allclose(ssm.study(ssm.LocalLevel(), KEY, 10, **options).estimates, expected)
        assert seen[0] > 2**21 >= seen[-1] > 2**19


@slow
def test_a_chunk_that_the_compiler_refuses_as_too_large_is_made_smaller(monkeypatch):
    def refusing(member, shared, indices, *rest, effort):
        seen.append(len(indices))
        if len(indices) > 4:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")
        return original(member, shared, indices, *rest, effort=effort)

    seen, original = [], chunk_program._run_chunk.compiled_for
    options = {"replicates": 32, "estimator": lambda data: data.y.sum()}
    expected = ssm.study(ssm.LocalLevel(), KEY, 10, **options).estimates
    monkeypatch.setattr(chunk_program._run_chunk, "compiled_for", refusing)
    with ssm.execution_plan("accelerator"):
        assert_allclose(ssm.study(ssm.LocalLevel(), KEY, 10, **options).estimates, expected)
    assert seen == [32, 4]


@slow
def test_members_that_a_shortcut_fails_are_done_again_in_chunks_of_their_own_size(monkeypatch):
    y = np.array(ssm.simulate(ssm.LocalLevel(), KEY, ssm.Panel(np.ones((9, 60)))).data.y[..., 0])
    y[2:, 30] = np.nan
    expected, original = ssm.fit_batch(ssm.LocalLevel(), y), executor.Chunks._program

    def with_smaller_second(self, shortcut):
        self.capacity = self.capacity if shortcut else 2
        return original(self, shortcut)

    monkeypatch.setattr(executor.Chunks, "_program", with_smaller_second)
    with ssm.execution_plan("accelerator"):
        assert_allclose(ssm.fit_batch(ssm.LocalLevel(), y).estimates, expected.estimates, rtol=1e-5)


def test_the_plan_follows_the_device_unless_it_is_forced():
    gpu, cpu = types.SimpleNamespace(platform="gpu"), jax.devices("cpu")[0]
    with plan.planned_for([gpu]):
        assert not plan.on_cpu()
    with ssm.execution_plan("cpu"), plan.planned_for([gpu]):
        assert plan.on_cpu()
    with jax.default_device("gpu"):
        assert not plan.on_cpu()
        with plan.planned_for(plan.devices_of(jax.device_put(Y, cpu))):
            assert plan.on_cpu()
    with pytest.raises(ValueError, match="'cpu', 'accelerator'"):
        ssm.execution_plan("gpu")


@slow
@pytest.mark.parametrize(("name", "printed"), [("accelerator", "False"), ("gpu", "`JAXSSM_PLAN`")])
def test_the_environment_can_force_a_plan(name, printed):
    script = "from jaxssm._numerics.plan import on_cpu; print(on_cpu())"
    variables = os.environ | {"JAXSSM_PLAN": name}
    done = subprocess.run(
        [sys.executable, "-c", script], env=variables, capture_output=True, text=True
    )
    assert printed in done.stdout + done.stderr

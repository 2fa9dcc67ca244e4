"""Batches, studies and the bootstrap."""

import contextlib
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm
from jaxssm._batch.executor import Chunks
from jaxssm._io.save import read
from tests.batch.on_devices import KEY, MODEL, free_port, mean_square, small_study

LEVEL = ssm.LocalLevel(0.5, 1.0)


@pytest.mark.parametrize("device", ["cpu", "accelerator"])
def test_one_bad_member_leaves_a_thousand_fits_intact(device, request):
    plan = contextlib.ExitStack()
    plan.enter_context(ssm.execution_plan(device))
    request.addfinalizer(plan.close)
    y = np.array(ssm.simulate(LEVEL, KEY, ssm.Panel(np.ones((1000, 100)))).data.y[..., 0])
    y[17, 40] = np.inf
    with pytest.warns(ssm.FitWarning, match="1 INVALID_DATA"):
        fits = ssm.fit_batch(ssm.LocalLevel(), y)
    assert np.flatnonzero(~fits.converged).tolist() == [17]
    for member in (16, 18, 999):
        alone = ssm.fit(ssm.LocalLevel(), y[member])
        assert_allclose(fits.estimates[member], alone.estimates, rtol=1e-5)
        assert_allclose(fits.stderr.noise_var[member], alone.stderr.noise_var, rtol=1e-5)
    assert fits.to_frame()["status"][17] == "INVALID_DATA"
    if device == "cpu":
        with pytest.warns(ssm.FitWarning, match="1 INVALID_DATA"):
            ragged = ssm.fit_batch(ssm.LocalLevel(), [y[16], y[17], y[18, :60]])
        padded = ssm.fit(ssm.LocalLevel(), np.r_[y[18, :60], [np.nan] * 40])
        assert_allclose(ragged.estimates[2], padded.estimates, rtol=1e-6)


def test_a_study_tabulates_the_fits_of_its_own_simulations():
    result = ssm.study(LEVEL, KEY, 100, replicates=300)
    alone = ssm.fit(LEVEL, ssm.simulate(LEVEL, jax.random.fold_in(KEY, 5), 100).data)
    assert_allclose(result.fits.estimates[5], alone.estimates, rtol=1e-6)
    errors, stderr = (
        np.asarray(result.fits.model.noise_var) - 1,
        np.asarray(result.fits.stderr.noise_var),
    )
    scores = (errors / stderr)[np.isfinite(stderr)]
    assert result.failures == 0
    assert_allclose(result.bias.noise_var, errors.mean())
    assert_allclose(result.monte_carlo_error("bias").noise_var, scipy.stats.sem(errors))
    assert_allclose(result.rmse.noise_var, np.sqrt(np.mean(errors**2)))
    assert_allclose(result.mean_stderr.noise_var, np.nanmean(stderr))
    assert_allclose(result.coverage.noise_var, np.mean(np.abs(scores) < 1.959964))
    assert_allclose(result.ks_pvalue.noise_var, scipy.stats.kstest(scores, "norm").pvalue)
    assert_allclose(result.to_frame().loc["noise_var", "rmse"], result.rmse.noise_var)
    assert "noise_var" in result.summary()
    assert "99.5% coverage" in result.summary(0.995)


def test_an_estimator_of_ones_own_has_its_known_law_whatever_the_chunks():
    result = small_study(replicates=2000)
    assert abs(result.bias["noise_var"]) < 4 * np.sqrt(8 / 50 / 2000)
    assert_allclose(result.std["noise_var"], np.sqrt(8 / 50), rtol=0.08)
    assert result.names == ("noise_var",)
    assert_array_equal(small_study(chunk_size=7).draws(), result.draws()[:21])


@pytest.mark.slow
def test_another_model_is_compared_by_name_and_the_bootstraps_have_their_spread():
    rng = np.random.default_rng(0)
    panel = ssm.Panel(100 * rng.normal(size=(60, 1)) + rng.normal(size=(60, 4)))
    wrong = ssm.study(
        ssm.RandomEffects(9.0, 2.0), KEY, panel, replicates=200, start=ssm.FixedEffects()
    )
    assert abs(wrong.bias.noise_var + 2 / 4) < 4 * wrong.monte_carlo_error("bias").noise_var

    fit = ssm.fit(ssm.FixedEffects(), panel)
    result = ssm.bootstrap(fit, panel, KEY, replicates=400, kind="units")
    spread = np.std(np.var(panel.y[..., 0], axis=1)) / np.sqrt(60)
    assert_allclose(result.std.noise_var, spread, rtol=4 / np.sqrt(800))
    assert_allclose(result.conf_int(0.9)[0], np.quantile(result.draws(), [0.05, 0.95]))
    result = ssm.bootstrap(fit, panel, KEY, replicates=400)
    assert (
        scipy.stats.kstest(240 * result.draws()[:, 0] / fit.model.noise_var, "chi2", [180]).pvalue
        > 1e-3
    )
    assert_allclose(fit.model.replicate_offset(panel)[:, 2], panel.y.mean(axis=1))


def test_a_checkpoint_resumes_and_refuses_other_settings(tmp_path, monkeypatch):
    path, original, starts = tmp_path / "study.npz", Chunks.run, []

    def interrupted(self):
        starts.append(self.finished().size)
        for count, size in enumerate(original(self)):
            if count == 2 and not stopped:
                raise KeyboardInterrupt
            yield size

    monkeypatch.setattr(Chunks, "run", interrupted)
    stopped = 0
    with pytest.raises(KeyboardInterrupt):
        small_study(1000, checkpoint=path, chunk_size=7)
    stopped = len(read(path)[1]["results"][0])
    assert 3 <= stopped < 1000
    assert_array_equal(
        small_study(1000, checkpoint=path, chunk_size=7).draws(),
        small_study(1000, chunk_size=14).draws(),
    )
    assert stopped in starts

    with pytest.raises(ValueError, match="not a checkpoint of these settings"):
        ssm.study(
            MODEL, jax.random.key(1), 50, replicates=21, estimator=mean_square, checkpoint=path
        )

    def impostor(data):
        return {"noise_var": jnp.mean(data.y**4)}

    impostor.__qualname__ = "mean_square"
    with pytest.raises(ValueError, match="gave other results"):
        ssm.study(MODEL, KEY, 50, replicates=21, estimator=impostor, checkpoint=path)
    assert [file.name for file in tmp_path.iterdir()] == ["study.npz"]


def test_a_misspelt_option_of_the_fits_is_named():
    with pytest.raises(TypeError, match="`maxiter` is not an option of `fit`"):
        ssm.fit_batch(ssm.LocalLevel(), np.ones((2, 5)), maxiter=5)


def test_a_progress_bar_can_be_asked_for(capsys):
    small_study(progress=True)
    assert "/21" in capsys.readouterr().err


def test_results_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(ValueError, match=r"Keeping .* results needs about"):
        small_study(replicates=10**12)


@pytest.mark.parametrize(("processes", "devices"), [(1, 4), (2, 2)])
@pytest.mark.any_compiler
def test_a_mesh_gives_the_results_of_one_device(processes, devices, tmp_path):
    command = [
        sys.executable,
        "-m",
        "tests.batch.on_devices",
        *map(str, (tmp_path, free_port(), devices, processes)),
    ]
    root = Path(__file__).parents[2]
    running = [subprocess.Popen([*command, str(rank)], cwd=root) for rank in range(processes)]
    try:
        assert [process.wait(120) for process in running] == [0] * processes
    finally:
        for process in running:
            process.kill()
    for rank in range(processes):
        assert_allclose(
            ssm.load(tmp_path / f"{rank}.npz").draws(), small_study().draws(), rtol=1e-14
        )


class TwoGauges(ssm.AbstractLinearGaussian):
    base: ssm.LocalLevel
    noise_var: float = ssm.nonnegative()

    def system(self):
        return ssm.LinearGaussian(
            transition=1.0,
            transition_cov=self.base.level_var,
            observation=[1.0, 1.0],
            observation_cov=jax.numpy.stack([self.base.noise_var, self.noise_var]),
        )


def test_the_truth_of_a_parameter_is_not_that_of_its_namesake_in_a_part():
    def estimator(data):
        mean = data.y.mean()
        return {"noise_var": mean, "level_var": mean, "base": {"noise_var": mean}}

    study = ssm.study(TwoGauges(LEVEL, 9.0), KEY, 3, replicates=2, estimator=estimator)
    assert study.truth == {"noise_var": 9, "level_var": 0.5, "base": {"noise_var": 1}}

"""Saving and loading. The files in `saved/` are of format version 1, and must always open."""

from pathlib import Path

import dateutil.tz
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._report import storage
from tests.batch.on_devices import small_study
from tests.jumps import paper_model

SAVED = Path(__file__).parent / "saved"
KEY = jax.random.key(0)


def test_saved_models_and_methods_open():
    found = ssm.load(SAVED / "models_v1.npz")
    assert {type(x).__name__ for x in found} >= {
        "ARIMA",
        "JumpMixture",
        "DTQ",
        "Particle",
        "MultiplicativeOU",
    }
    assert eqx.tree_equal(found[0], paper_model())


def test_a_saved_fit_and_study_open_whole():
    fit, study = ssm.load(SAVED / "fit_v1.npz"), ssm.load(SAVED / "study_v1.npz")
    assert_allclose(fit.stderr.noise_var, 3145.5, atol=0.06)
    assert "LocalLevel of flow" in fit.summary()
    assert fit.labels.index[0] == 1871
    assert_allclose(study.bias.noise_var, np.mean(study.fits.model.noise_var) - fit.model.noise_var)
    assert "level_var" in study.summary()


def test_a_saved_checkpoint_resumes(tmp_path):
    path = tmp_path / "checkpoint.npz"
    path.write_bytes((SAVED / "checkpoint_v1.npz").read_bytes())
    assert_allclose(small_study(checkpoint=path).draws(), small_study().draws())


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris", name="day"),
        pd.period_range("2020", periods=3, freq="Q"),
        pd.Index(["a", "b", "c"]),
        pd.Index(pd.date_range("2020", periods=3).date),
        pd.bdate_range("2024-12-23", periods=3, freq="C", holidays=["2024-12-25"]),
        pd.date_range("2020-01-15", periods=3, freq=pd.DateOffset(months=1)),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    ],
)
def test_an_index_comes_back_as_it_was(index, tmp_path):
    states = ssm.smooth(ssm.LocalLevel(), pd.Series([1.0, 2.0, 3.0], index))
    ssm.save(tmp_path / "x", states)
    loaded = ssm.load(tmp_path / "x").to_frame()
    named = getattr(index, "freqstr", None) in ("D", "Q-DEC")
    pd.testing.assert_frame_equal(loaded, states.to_frame(), check_freq=named)


@pytest.mark.parametrize(
    ("zone", "name"),
    [("dateutil/Asia/Tokyo", "Asia/Tokyo"), (dateutil.tz.tzoffset("x", 60), "UTC")],
)
def test_a_zone_that_pandas_cannot_name_keeps_its_instants(zone, name, tmp_path):
    index = pd.date_range("2020", periods=3, tz=zone)
    ssm.save(tmp_path / "x", ssm.Series(pd.Series([1.0, 2.0, 3.0], index)))
    loaded = ssm.load(tmp_path / "x").labels.index
    assert (loaded.tolist(), str(loaded.tz)) == (index.tolist(), name)


class Neural(ssm.AbstractSDE):
    network: eqx.nn.MLP

    def drift(self, x):
        return self.network(x)

    def diffusion(self, x):
        return 1.0


def test_a_class_of_ones_own_needs_an_example(tmp_path):
    model, like = (
        Neural(eqx.nn.MLP("scalar", "scalar", 3, 1, key=k)) for k in jax.random.split(KEY)
    )
    ssm.save(tmp_path / "x", model)
    assert eqx.tree_equal(ssm.load(tmp_path / "x", like), model)
    with pytest.raises(ValueError, match=r"Neural.*Pass `like=`"):
        ssm.load(tmp_path / "x")
    with pytest.raises(ValueError, match="holds a LocalLevel, but `like` is a Neural"):
        ssm.load(SAVED / "fit_v1.npz", like)


def test_damage_a_newer_version_and_rounding_are_refused(tmp_path, monkeypatch):
    path, whole = tmp_path / "x", (SAVED / "fit_v1.npz").read_bytes()
    for damaged in (b"", whole[:-30], whole[:700] + bytes(40) + whole[740:], b"text"):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            ssm.load(path)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        ssm.load(SAVED / "fit_v1.npz")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 99)
        ssm.save(path, ssm.LocalLevel())
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        ssm.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    ssm.save(tmp_path / "x", ssm.LocalLevel(2.0))
    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ssm.save(tmp_path / "x", ssm.LocalLevel(3.0))
    assert ssm.load(tmp_path / "x").level_var == 2
    assert len(list(tmp_path.iterdir())) == 1

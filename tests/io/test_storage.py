"""Saving and loading. The files in `saved/` are of earlier formats, and must always open."""

import dataclasses
import os
import stat
from pathlib import Path
from typing import NamedTuple

import dateutil.tz
import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from jaxssm._batch.executor import Job, Options
from jaxssm._batch.progress import run_job
from jaxssm._io import archive, registry, save
from jaxssm._io.encoding import fingerprint
from tests.batch.on_devices import small_study
from tests.jumps import paper_model

pytestmark = pytest.mark.any_compiler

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
        patch.setattr(save, "FORMAT_VERSION", 99)
        ssm.save(path, ssm.LocalLevel())
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        ssm.load(path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    ssm.save(tmp_path / "x", ssm.LocalLevel(2.0))
    monkeypatch.setattr(archive.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        ssm.save(tmp_path / "x", ssm.LocalLevel(3.0))
    assert ssm.load(tmp_path / "x").level_var == 2
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400, 0o666])
def test_a_file_keeps_its_permissions_and_its_draft_is_no_more_open(mode, tmp_path, monkeypatch):
    path, link, savez, drafts = tmp_path / "x", tmp_path / "link", np.savez, []

    def watched(file, *arrays, **named):
        drafts.append(stat.S_IMODE(os.fstat(file.fileno()).st_mode))
        savez(file, *arrays, **named)

    ssm.save(path, 1)
    (tmp_path / "plain").touch()
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.chmod(mode)
    link.symlink_to(path)
    monkeypatch.setattr(np, "savez", watched)
    ssm.save(link, 2)
    assert (ssm.load(path), stat.S_IMODE(path.stat().st_mode)) == (2, mode)
    assert [draft & ~mode for draft in drafts] == [0]
    assert link.is_symlink()


def test_a_traced_value_is_refused(tmp_path):
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.eval_shape(lambda x: ssm.save(tmp_path / "x", {"x": x}), 1.0)


def test_a_pipe_is_neither_replaced_nor_waited_for(tmp_path):
    os.mkfifo(path := tmp_path / "pipe")
    for use in (lambda: ssm.save(path, 1), lambda: ssm.load(path)):
        with pytest.raises(ValueError, match="is a pipe"):
            use()
    assert path.is_fifo()


def test_every_class_of_jaxssm_comes_back_as_itself_even_beside_a_namesake(tmp_path):
    kinds = [kind for kind in registry.own_classes() if issubclass(kind, tuple)]
    assert len({kind.__name__ for kind in kinds}) < len(kinds)
    ssm.save(tmp_path / "x", [kind._make(kind._fields) for kind in kinds])
    assert [type(x) for x in ssm.load(tmp_path / "x")] == kinds


def test_namesakes_with_the_same_fields_are_told_apart_and_may_move(tmp_path, monkeypatch):
    def pair(module):
        class Pair(NamedTuple):
            x: int

        Pair.__module__ = module
        return Pair

    kinds = [pair("jaxssm.first"), pair("jaxssm.second")]
    monkeypatch.setattr(registry, "own_classes", lambda: kinds)
    ssm.save(tmp_path / "x", [kind(1) for kind in kinds])
    assert [type(x) for x in ssm.load(tmp_path / "x")] == kinds
    kinds[:] = [pair("jaxssm.moved")]
    assert type(ssm.load(tmp_path / "x")[0]) is kinds[0]
    kinds.append(pair("jaxssm.other"))
    with pytest.raises(ValueError, match="several things of that name"):
        ssm.load(tmp_path / "x")
    with pytest.raises(ValueError, match=r"Nothing was saved.*Pair"):
        ssm.save(tmp_path / "y", pair("jaxssm.local")(1))


def test_functions_that_share_a_name_return_to_their_places(tmp_path):
    like = {"drift": lambda: "drift", "noise": [lambda: "first", lambda: "second"]}
    ssm.save(tmp_path / "x", {"model": like})
    found = ssm.load(tmp_path / "x", like)["model"]
    assert [f() for f in (found["drift"], *found["noise"])] == ["drift", "first", "second"]


def test_a_field_that_was_added_takes_its_default_in_an_older_file(tmp_path, monkeypatch):
    before = dataclasses.make_dataclass("Setting", ["size"])
    unit = dataclasses.field(default="day", metadata={"added_in": 2})
    names = dataclasses.field(default_factory=tuple, metadata={"added_in": 2})
    after = dataclasses.make_dataclass(
        "Setting", ["size", ("unit", str, unit), ("names", tuple, names)]
    )
    with monkeypatch.context() as patch:
        patch.setattr(save, "FORMAT_VERSION", 1)
        ssm.save(tmp_path / "old", before(3))
    assert ssm.load(tmp_path / "old", after(0)) == after(3, "day", ())
    assert fingerprint(after(3, "week")) == fingerprint(before(3)) != fingerprint(before(4))

    ssm.save(tmp_path / "new", after(3, "week"))
    assert ssm.load(tmp_path / "new", after(0)) == after(3, "week")
    ssm.save(tmp_path / "lacking", before(3))
    with pytest.raises(ValueError, match=r"the fields \['size'\], but yours has"):
        ssm.load(tmp_path / "lacking", after(0))


def test_whole_numbers_are_not_silently_cut_to_32_bits(tmp_path):
    ssm.save(tmp_path / "small", jax.device_put(np.array([7])))
    ssm.save(tmp_path / "large", jax.device_put(np.array([2**40])))
    with jax.enable_x64(False):
        assert ssm.load(tmp_path / "small").tolist() == [7]
        with pytest.raises(ValueError, match="jax_enable_x64"):
            ssm.load(tmp_path / "large")


@pytest.mark.slow
def test_other_results_are_refused_unless_another_version_made_them(tmp_path):
    def study(replicates):
        return ssm.study(
            ssm.LocalLevel(), jax.random.key(0), 30, replicates=replicates, checkpoint=path
        )

    path = tmp_path / "checkpoint"
    study(2)
    _, content = save.read(path)
    content["results"] = [2 * x if x.dtype.kind == "f" else x for x in content["results"]]
    save.write(path, "checkpoint", content)
    with pytest.raises(ValueError, match="other results"):
        study(3)
    save.write(path, "checkpoint", content | {"source": "another"})
    with pytest.warns(ssm.FitWarning, match="another result for its first member"):
        study(3)


def test_a_batch_whose_old_checkpoint_hashed_a_pilot_is_done_again_and_saved_anew(tmp_path):
    def run(items):
        job = Job(lambda shared, index, item: item, (), np.array(items), 2, 8, before_pilot=(1,))
        return run_job(job, Options(checkpoint=path)).tolist()

    path = tmp_path / "checkpoint"
    save.write(path, "checkpoint", {"settings": "of a pilot", "results": [np.array([1.0, 2.0])]})
    with pytest.warns(ssm.FitWarning, match="The fits are made again"):
        assert run([1.0, 5.0]) == [1, 5]
    assert save.read(path)[1]["results"][0].tolist() == [1, 5]
    with pytest.raises(ValueError, match="not a checkpoint of these settings"):
        run([1.0, 6.0])

"""Results of every kind: the files of earlier releases open, and today's survive a round trip."""

import dataclasses
import inspect
import json
import subprocess
import sys
import typing
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxssm as ssm
from jaxssm._data.labels import AbstractLabelCarrier, AbstractLabelled, labels_of
from jaxssm._io.registry import field_names, has_fields, own_classes
from tests.io import every_result
from tests.io.every_result import DATES, FILTERS, INPUTS, RESULTS, SALES, SHOPS

pytestmark = pytest.mark.any_compiler

SAVED = Path(__file__).parent / "saved"
FILES = sorted(SAVED.glob("**/*.npz"))
RESULT_FILES = [path for path in FILES if not path.name.startswith("checkpoint")]
LATER = ("starts_and_profiles", "research", "discrete_states")


def first_release(name):
    return ssm.load(SAVED / "v1" / f"{name}.npz")


def parts(node):
    """Every object and value in a result, with its labels, from the root down."""
    yield node
    if has_fields(type(node)):
        children = [getattr(node, name) for name in field_names(type(node))]
        children += [labels_of(node)] if isinstance(node, AbstractLabelCarrier) else []
    elif isinstance(node, dict):
        children = list(node.items())
    else:
        children = node if isinstance(node, tuple | list) else []
    for child in children:
        yield from parts(child)


def as_numpy(array):
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(array) if is_key else array)


def assert_same(found, expected):
    for one, other in zip(parts(found), parts(expected), strict=True):
        assert type(one) is type(other)
        if isinstance(other, pd.Index):
            pd.testing.assert_index_equal(one, other, exact=True)
            assert getattr(one, "freq", None) == getattr(other, "freq", None)
        elif hasattr(other, "dtype"):
            assert_array_equal(as_numpy(one), as_numpy(other), strict=True)
        elif not (dataclasses.is_dataclass(other) or isinstance(other, tuple | list | dict)):
            assert (one, getattr(one, "markup", None)) == (other, getattr(other, "markup", None))


def assert_holds(value, node, arrays):
    """Compare a loaded value with the file's own JSON and arrays, read without jaxssm."""
    match node:
        case {"class": name, "fields": fields}:
            assert f"jaxssm.{type(value).__name__}" == name
            for field, child in (fields | {x: node[x] for x in {"labels"} & set(node)}).items():
                assert_holds(getattr(value, field), child, arrays)
        case {"tuple": items} | {"list": items} | {"objects": {"list": items}}:
            for entry, child in zip(value, items, strict=True):
                assert_holds(entry, child, arrays)
        case {"dict": pairs} | {"ordered": pairs}:
            assert_holds(list(value.items()), {"list": [{"list": x} for x in pairs]}, arrays)
        case {"array": number}:
            assert_array_equal(as_numpy(value), arrays[f"arr_{number}"], strict=True)
        case {"key": child} | {"index": child}:
            assert_holds(value, child, arrays)
        case {"float": text}:
            assert value == float.fromhex(text)
        case _:
            assert value == node


def names_in(result):
    return {type(part).__name__ for part in parts(result) if has_fields(type(part))}


def saved_names():
    return names_in([ssm.load(path) for path in RESULT_FILES])


@pytest.mark.parametrize("name", [x for x in RESULTS if x not in LATER])
def test_a_file_of_the_first_release_opens_whole(name):
    with np.load(SAVED / "v1" / f"{name}.npz") as arrays:
        header = json.loads(arrays["header"].tobytes())
        assert header["version"] == 1
        assert_holds(first_release(name), header["content"], arrays)


@pytest.mark.parametrize("path", RESULT_FILES, ids=lambda path: str(path.relative_to(SAVED)))
def test_a_saved_result_survives_the_present_format_and_still_shows_itself(path, tmp_path):
    result = ssm.load(path)
    ssm.save(tmp_path / "x", result)
    again = ssm.load(tmp_path / "x")
    assert_same(again, result)
    assert repr(again) == repr(result)


def test_saved_states_have_their_values_and_dates():
    found, y = first_release("Kalman"), SALES.to_numpy()
    # After a diffuse start the level is y[0] with variance 0.3, so the next gain is 0.5 / 0.8.
    assert_allclose(found["filter"].mean[:2, 0], [y[0], y[0] + 0.625 * (y[1] - y[0])])
    assert_allclose(found["smooth"].mean[-1], found["forecast"].mean[0])
    for name in FILTERS:
        for verb, states in first_release(name).items():
            assert list(states.labels.index) == list(
                DATES[6:8] if verb == "forecast" else DATES[:6]
            )
            assert states.labels.y == ("sales",)
    panel = first_release("data")["filter_panel"]
    assert list(panel.labels.units) == list(first_release("batches")["fit_batch"].labels.units)
    assert list(panel.labels.units) == list(SHOPS.index)


def test_a_saved_regression_and_its_tests_have_their_values_and_names():
    found, data = first_release("regression"), first_release("data")["series"]
    fit, ratio, normality = (
        found["fit"],
        found["likelihood_ratio_test"],
        first_release("checks")["test"],
    )
    assert fit.names[-2:] == ("coef[price]", "coef[ads]")
    assert fit.labels.inputs == data.labels.inputs == tuple(INPUTS)
    assert labels_of(fit.model).inputs == tuple(INPUTS)
    assert list(fit.labels.index) == list(DATES)
    assert fit.labels.index.freq == DATES.freq
    assert_allclose(data.inputs, INPUTS)
    assert_allclose(np.nanmax(fit.trace.log_likelihood), fit.log_likelihood)
    assert "coef[price]" in found["summary"]
    assert_allclose(ratio.pvalue, scipy.stats.chi2.sf(ratio.statistic, 2))
    errors = np.asarray(first_release("checks")["residuals"])
    assert_allclose(normality.statistic, scipy.stats.jarque_bera(errors[np.isfinite(errors)])[0])


@pytest.mark.parametrize(
    "name", [x if x == "Kalman" else pytest.param(x, marks=pytest.mark.slow) for x in FILTERS]
)
def test_a_saved_filter_continues(name):
    model, method = FILTERS[name]()
    continued = ssm.filter(model, SALES[6:], method=method, start=first_release(name)["filter"])
    whole = ssm.filter(model, SALES, method=method)
    assert_allclose(continued.mean, whole.mean[6:], rtol=1e-9)
    assert_allclose(continued.log_likelihood, whole.log_likelihood, rtol=1e-9)


def test_settings_have_the_fingerprints_that_old_checkpoints_hold():
    saved = json.loads((SAVED / "v1" / "fingerprints.json").read_text())
    assert saved.items() <= every_result.fingerprints().items()


@pytest.mark.slow
def test_a_saved_checkpoint_of_particle_fits_resumes(tmp_path):
    path = tmp_path / "checkpoint"
    path.write_bytes((SAVED / "v1" / "particle_batch.checkpoint").read_bytes())
    fits, saved = every_result.particle_batch(checkpoint=path), first_release("particle_batch")
    assert_array_equal(fits.estimates, saved["fit_batch"].estimates)
    assert_array_equal(as_numpy(fits.method.key), as_numpy(saved["fit_batch"].method.key))


def test_every_type_that_a_verb_returns_has_a_saved_file():
    functions = [x for name in ssm.__all__ if inspect.isfunction(x := getattr(ssm, name))]
    hints = [function.__annotations__.get("return") for function in functions]
    returned = {typing.get_origin(hint) or hint for hint in hints}
    results = {
        kind.__name__
        for kind in own_classes()
        if kind in returned or issubclass(kind, AbstractLabelled)
    }
    assert {"Fit", "TestResult", "Bridges"} <= results
    results -= {"Padded", "Window"}  # Only compiled programs see these data.
    results -= {"FiniteMixtureForecast"}  # Verbs return only its subclasses.
    assert {name for name in results if "Abstract" not in name} <= saved_names()


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_a_live_result_survives_and_has_a_saved_file_of_each_of_its_types(name, tmp_path):
    result = RESULTS[name]()
    ssm.save(tmp_path / "x", result)
    assert_same(ssm.load(tmp_path / "x"), result)
    assert names_in(result) <= saved_names(), "Add a saved file, as every_result.py explains."


@pytest.mark.slow
def test_results_open_in_a_process_that_has_done_nothing_else(tmp_path):
    results = [ssm.load(path) for path in RESULT_FILES]
    ssm.save(tmp_path / "x", results)
    script = (
        "import sys, jax, jaxssm; jax.config.update('jax_enable_x64', True);"
        "jaxssm.save(sys.argv[1], [jaxssm.load(path) for path in sys.argv[2:]])"
    )
    paths = [tmp_path / "y", tmp_path / "x", *RESULT_FILES]
    subprocess.run([sys.executable, "-c", script, *paths], check=True, cwd=SAVED.parents[2])
    assert_same(ssm.load(tmp_path / "y"), [results, *results])


@pytest.mark.slow
def test_a_saved_checkpoint_resumes_though_its_pilot_fit_now_rounds_otherwise(tmp_path):
    def study(seed, replicates):
        model, key = ssm.OrnsteinUhlenbeck(), jax.random.key(seed)
        return ssm.study(model, key, 40, replicates=replicates, checkpoint=path).fits.log_likelihood

    path = tmp_path / "checkpoint"
    path.write_bytes((SAVED / "v1" / "diffusion_study.checkpoint").read_bytes())
    with pytest.raises(ValueError, match="other results"):
        study(1, 3)
    with pytest.warns(ssm.FitWarning, match="Its results are kept"):
        found = study(0, 3)
    np.testing.assert_allclose(found[:2], [-26.50326247, -41.44297587])
    np.testing.assert_array_equal(study(0, 3), found)
    with pytest.raises(ValueError, match="not a checkpoint of these settings"):
        study(1, 3)


@pytest.mark.slow
def test_a_saved_checkpoint_of_training_resumes(tmp_path):
    path = tmp_path / "training.checkpoint"
    path.write_bytes((SAVED / "v4" / path.name).read_bytes())
    resumed, whole = (
        ssm.train(ssm.LocalLevel(), SALES, optax.adam(0.1), steps=5, checkpoint=x)
        for x in (path, None)
    )
    np.testing.assert_allclose(resumed.losses, whole.losses, rtol=1e-9)

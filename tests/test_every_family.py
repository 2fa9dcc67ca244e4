"""Every verb on every family: each pair works in float32 and lowers, or says what to use."""

import re
from pathlib import Path

import chex
import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxssm as ssm
from tests.lowering import conditions_in_scans, lowered_for_accelerators

KEY = jax.random.key(0)
Y = np.array([0.9, 1.3, np.nan, 0.8, 1.1, 1.6, 1.0, 0.7])


def level():
    return ssm.LocalLevel(0.2, 0.3, ssm.Gaussian(1.0, 1.0))


def jump_paths():
    return ssm.JumpPaths.from_events(
        [0, 0, 1, 1, 2, 2, 2], [0, 1, 0, 2, 0, 1, 3], [0, 1, 1, 1, 1, 0, 1]
    )


# Each case is built on demand, in the precision of the test.
CASES = {
    "Kalman": lambda: (
        ssm.Regression(ssm.LocalLevel(), [0.1]),
        ssm.Series(Y, inputs=np.arange(8) ** 2),
        ssm.Kalman(),
    ),
    "SquareRootKalman": lambda: (level(), ssm.Series(Y), ssm.SquareRootKalman()),
    "ParallelKalman": lambda: (level(), ssm.Series(Y[:4]), ssm.ParallelKalman()),
    "AugmentedState": lambda: (
        ssm.Regression(level(), [0.1]),
        ssm.Series(Y, inputs=np.arange(8)),
        ssm.AugmentedState(ssm.Gaussian(0.0, 1.0)),
    ),
    "Particle": lambda: (ssm.TanhModel(), ssm.Series(Y), ssm.Particle(KEY, 100)),
    "Grid": lambda: (ssm.StochasticVolatility(), ssm.Series(Y), ssm.Grid(-5.0, 5.0, 60)),
    "Extended": lambda: (ssm.TanhModel(), ssm.Series(Y), ssm.Extended()),
    "Unscented": lambda: (ssm.TanhModel(), ssm.Series(Y), ssm.Unscented()),
    "GammaMixture": lambda: (ssm.MultiplicativeOU(), ssm.Series(Y), ssm.GammaMixture(24)),
    "DTQ": lambda: (ssm.OrnsteinUhlenbeck(), ssm.Series(Y), ssm.DTQ(3, np.linspace(-5, 7, 60))),
    "ForwardBackward": lambda: (
        ssm.SwitchingRegression(3, ar_order=1, ar=0.3),
        ssm.Series(Y),
        ssm.ForwardBackward(),
    ),
    "Enumeration": lambda: (
        ssm.JumpMixture([0.4, 0.6], np.arange(1, 9).reshape(2, 2, 2) * (1 - np.eye(2))),
        jump_paths(),
        ssm.Enumeration(),
    ),
}


def ahead(model, data, method):
    future = None if getattr(data, "inputs", None) is None else [1.0]
    return ssm.forecast(model, data, 1, future=future, method=method).mean


VERBS = {
    "log_likelihood": lambda model, data, method: ssm.log_likelihood(model, data, method=method),
    "filter": lambda model, data, method: ssm.filter(model, data, method=method).mean[-1],
    "smooth": lambda model, data, method: ssm.smooth(model, data, method=method).mean,
    "forecast": ahead,
    "sample_states": lambda model, data, method: ssm.sample_states(
        model, data, KEY, draws=2, method=method
    ),
    "residuals": lambda model, data, method: ssm.residuals(model, data, method=method)[-1],
    "EM": lambda model, data, method: ssm.information(model, data, kind="complete", method=method),
}


def documented(method):
    """The row of the manual's table, as a flag for each verb."""
    page = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text()
    rows = [
        [cell.strip(" `") for cell in line.split("|")[1:-1]]
        for line in page.splitlines()
        if line.startswith("|")
    ]
    heading = next(row for row in rows if row[:2] == ["Method", "log_likelihood"])
    row = next(row for row in rows if row[0] == method and len(row) == len(heading))
    return {
        verb: not cell.startswith("no") for verb, cell in zip(heading[1:], row[1:], strict=True)
    }


SLOW = (
    "SquareRootKalman",
    "ParallelKalman",
    "AugmentedState",
    "Particle",
    "Unscented",
    "DTQ",
    "ForwardBackward",
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES]
)
def test_each_verb_runs_in_float32_and_lowers_with_its_gradient_or_says_what_to_use(
    name, monkeypatch
):
    works = documented(name)
    expected = ssm.log_likelihood(*CASES[name]()[:2], method=CASES[name]()[2])
    monkeypatch.setattr("jaxssm._estimation.options._warned_of_float32", True)

    @jax.jit
    def everything(model, data, method):
        results = {verb: VERBS[verb](model, data, method) for verb in VERBS if works[verb]}
        return results | {
            "simulate": ssm.simulate(model, KEY, data).states,
            "score": ssm.score(model, data, method=method),
        }

    def with_gradients(model, data, method):
        def total(model):
            # The draws of Particle have no derivative.
            skipped = ("EM", "sample_states") if name == "Particle" else ("EM",)
            verbs = [verb for verb in VERBS if works[verb] and verb not in skipped]
            return sum(VERBS[verb](model, data, method).sum() for verb in verbs)

        # `fit` adds the same search to every likelihood, so one of each kind of search will do.
        fits = name in ("Kalman", "Particle", "Enumeration")
        more = ssm.fit if fits else ssm.information
        return (
            everything(model, data, method),
            eqx.filter_grad(total)(model),
            more(model, data, method=method),
        )

    with jax.enable_x64(False):
        arguments = CASES[name]()
        for verb in (verb for verb in VERBS if not works[verb]):
            with pytest.raises(TypeError, match=re.compile("use|choose|pass|`smooth` gives", re.I)):
                VERBS[verb](*arguments)
        results = everything(*arguments)
        lowered = lowered_for_accelerators(with_gradients, *arguments)
    text = lowered.as_text()
    assert conditions_in_scans(lowered) == []
    assert all(np.isfinite(x).all() and x.dtype.itemsize == 4 for x in results.values())
    assert_allclose(results["log_likelihood"], expected, rtol=0.05 if name == "Particle" else 1e-5)
    assert "f64" not in text
    assert "callback" not in text


def rescaled(name, unit):
    """A model, and how it changes if the data are multiplied by `unit`."""
    return {
        "Grid": (ssm.StochasticVolatility(scale=unit), ssm.Grid(-5.0, 5.0, 60)),
        "Particle": (ssm.StochasticVolatility(scale=unit), ssm.Particle(KEY, 100)),
        "GammaMixture": (ssm.MultiplicativeOU(1.0, unit), None),
        "DTQ": (ssm.CIR(1.0, unit, 0.5 * unit**0.5), None),
        "Kalman": (ssm.ARIMA((1, 0, 1), mean=unit, ar=0.5, ma=0.2, noise_var=unit**2), None),
    }[name]


@pytest.mark.parametrize("name", ["Grid", "Particle", "GammaMixture", "DTQ", "Kalman"])
def test_units_of_measure_and_the_order_of_units_change_nothing(name):
    y = np.stack([Y, Y[::-1], 1.2 * np.roll(Y, 3)])

    def likelihood(y, unit):
        model, method = rescaled(name, unit)
        count = np.sum(~np.isnan(y)) - (len(y) if name == "DTQ" else 0)
        return ssm.log_likelihood(model, ssm.Panel(y * unit), method=method) + count * np.log(unit)

    for unit in 10.0 ** np.random.default_rng(0).integers(-12, 12, 3):
        assert_allclose(likelihood(y, unit), likelihood(y, 1.0), atol=1e-9)
    if name != "Particle":
        assert_allclose(likelihood(y[[2, 0, 1]], 1.0), likelihood(y, 1.0), atol=1e-12)


def test_a_million_steps_need_under_a_gigabyte():
    model = ssm.LinearGaussian(
        transition=0.5 * np.eye(4),
        transition_cov=np.eye(4),
        observation=np.ones((2, 4)),
        observation_cov=np.eye(2),
    )
    data = jax.ShapeDtypeStruct((1_000_000, 2), np.float64)
    memory = (
        jax.jit(jax.value_and_grad(ssm.log_likelihood))
        .lower(model, data)
        .compile()
        .memory_analysis()
    )
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 1e9


@pytest.mark.parametrize("name", ["Kalman", "Grid", "GammaMixture", "DTQ", "Enumeration"])
def test_the_same_shapes_never_compile_twice(name, caplog, monkeypatch):
    model, data, method = CASES[name]()
    chex.clear_trace_counter()
    monkeypatch.setattr(type(method), "smooth", chex.assert_max_traces(type(method).smooth, n=1))
    ssm.smooth(model, data, method=method)
    moved = eqx.tree_at(
        lambda m: jax.tree.leaves(m)[-1 if name in ("DTQ", "Enumeration") else 1],
        model,
        replace_fn=lambda x: np.asarray(x) * 1.01,
    )
    with jax.log_compiles():
        ssm.smooth(moved, data, method=method)
    assert "Compiling" not in caplog.text

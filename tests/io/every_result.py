"""A small result of every kind, and a script that saves them.

The files in `saved/v1` were written by the release whose format is version 1. To add those of a
later format, run `python tests/io/every_result.py <folder> [names in RESULTS]` with its code.
Its `diffusion_study.checkpoint` holds two replicates of the study in `test_saved_results.py`.
"""

import functools
import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd

import jaxssm as ssm
from jaxssm._estimation.fit import plan_fit
from jaxssm._families.discrete.forecasts import MomentForecast
from jaxssm._io.encoding import fingerprint

DATES = pd.date_range("2020-01-01", periods=12, freq="MS", name="month")
SALES = pd.Series(
    [0.9, 1.3, np.nan, 0.8, 1.1, 1.6, 1.0, 1.7, 2.2, 1.6, 2.5, 2.1], DATES, name="sales"
)
INPUTS = pd.DataFrame({"price": np.cos(np.arange(12)), "ads": np.arange(12) % 3}, DATES)
SHOPS = pd.DataFrame([SALES, SALES**2], pd.Index(["north", "south"], name="shop"))


def key():
    return jax.random.key(0)


def level():
    return ssm.LocalLevel(0.2, 0.3, ssm.Gaussian(1.0, 1.0))


def regression():
    return ssm.Regression(level(), [0.1, 0.2]), ssm.Series(SALES, inputs=INPUTS)


def jumps():
    model = ssm.JumpMixture([0.4, 0.6], np.arange(1, 9).reshape(2, 2, 2) * (1 - np.eye(2)))
    states = ["ill", "well", "well", "well", "well", "ill", "well"]
    return model, ssm.JumpPaths.from_events(list("aabbccc"), [0, 1, 0, 2, 0, 1, 3], states)


# The filters that `start=` continues. Their saved results cover the first half of `SALES`.
FILTERS = {
    "Kalman": lambda: (ssm.LocalLevel(0.2, 0.3), ssm.Kalman()),
    "SquareRootKalman": lambda: (ssm.LocalLevel(0.2, 0.3), ssm.SquareRootKalman()),
    "ParallelKalman": lambda: (ssm.LocalLevel(0.2, 0.3), ssm.ParallelKalman()),
    "Particle": lambda: (ssm.TanhModel(), ssm.Particle(key(), 20)),
    "Grid": lambda: (level(), ssm.Grid(-5.0, 7.0, 60)),
    "Extended": lambda: (ssm.TanhModel(), ssm.Extended()),
    "Unscented": lambda: (ssm.TanhModel(), ssm.Unscented()),
    "GammaMixture": lambda: (ssm.MultiplicativeOU(), ssm.GammaMixture(24)),
}


def states_by(model, method):
    data = SALES[:6]
    found = {"filter": ssm.filter(model, data, method=method)}
    # These give the same kinds of result as `Kalman` and `Extended` otherwise.
    if isinstance(method, ssm.SquareRootKalman | ssm.ParallelKalman | ssm.Unscented):
        return found
    return found | {
        "smooth": ssm.smooth(model, data, method=method),
        "forecast": ssm.forecast(model, data, 2, method=method),
    }


def augmented_states():
    method = ssm.AugmentedState(ssm.Gaussian(0.0, 1.0))
    return {verb.__name__: verb(*regression(), method=method) for verb in (ssm.filter, ssm.smooth)}


def modes():
    method = ssm.Particle(key(), 20)
    verbs = (ssm.ml_filter, ssm.ml_smooth)
    return {verb.__name__: verb(ssm.TanhModel(), SALES[:6], method=method) for verb in verbs}


def regression_fit():
    model, data = regression()
    fit = ssm.fit(model, data, trace=True, max_steps=40)
    held = ssm.fit(model, data, fixed="coef")
    return {
        "fit": fit,
        "summary": fit.summary(),
        "likelihood_ratio_test": ssm.likelihood_ratio_test(held, fit),
        "profile_interval": ssm.profile_interval(held, data, "base.noise_var"),
        "conf_int": fit.conf_int(),
        "parameter_names": ssm.parameter_names(model),
    }


def checks():
    found = ssm.diagnostics(level(), SALES)
    return {"diagnostics": found, "test": found.normality, "residuals": found.residuals}


def incomplete_data():
    return {
        "missing_fraction": ssm.missing_fraction(ssm.LocalLevel(0.05, 0.1), SALES),
        "one_step_estimates": ssm.one_step_estimates(level(), SHOPS, step="em_gradient"),
        "score": ssm.score(level(), SALES),
    }


def batches():
    model, panel = ssm.FixedEffects(), ssm.Panel(SHOPS)
    fit = ssm.fit(model, panel)
    return {
        "fit_batch": ssm.fit_batch(level(), SHOPS),
        "study": ssm.study(model, key(), panel, replicates=4),
        "bootstrap": ssm.bootstrap(fit, panel, key(), replicates=4, kind="units"),
        "estimator": ssm.study(model, key(), panel, replicates=4, estimator=lambda x: x.y[0, 0]),
    }


def starts_and_profiles():
    models = {"level": level(), "wrong": ssm.DynamicFactor(2, 1)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.FitWarning)
        selection = ssm.select(models, SALES, starts=3)
    study = ssm.study(ssm.FixedEffects(), key(), 9, replicates=3, profile_level=0.9)
    return {"select": selection, "study": study}


def particle_batch(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ssm.FitWarning)
        method = ssm.Particle(key(), 20)
        return ssm.fit_batch(level(), SHOPS, method=method, max_steps=3, **options)


def research():
    search, method = ssm.IteratedFiltering(2, 2), ssm.Particle(key(), 20, gradient="pathwise")
    options = {"method": method, "optimizer": search, "max_steps": 2}
    with warnings.catch_warnings(action="ignore"):
        fit = ssm.fit(level(), SALES, log_prior=lambda model: -model.noise_var, **options)
    trained = ssm.train(level(), SALES, optax.adam(0.1), steps=3)
    return {"fit": fit, "search": search, "train": trained, "unconstrain": ssm.unconstrain(level())}


def discrete_states():
    counts, visits = np.round(5 * SALES), ssm.Panel([[1, 2, 3], [1, 1, 2]])
    illness = ssm.MultiState(np.eye(3, k=1), states={"well": 1, "ill": 2, "dead": 3}, exact="dead")
    switching = ssm.SwitchingRegression(2, ar_order=1, ar=0.3)
    fit = ssm.fit(illness, visits, starts=1, fixed="rates[ill,dead]")
    return {
        "fit": fit,
        "delta_method": ssm.delta_method(fit, ssm.MultiState.sojourn_times),
        "filter": ssm.filter(switching, SALES[:6]),
        "forecasts": [
            ssm.forecast(switching, SALES, 2),
            ssm.forecast(ssm.PoissonHMM(2), counts, 2),
            ssm.forecast(illness, visits, 2),
            MomentForecast(**vars(ssm.forecast(switching, SALES, 2))),
        ],
        "models": [
            ssm.GaussianHMM(2),
            ssm.JumpMixture([1.0], np.eye(2, k=1), states=[1, 2], exact=[2]),
        ],
    }


def data_sets():
    table = {"day": np.arange("2020-01-01", "2020-01-04", dtype="M8[D]"), "y": [1.0, 2.0, 3.0]}
    return {
        "series": regression()[1],
        "panel": ssm.Panel(SHOPS),
        "table": ssm.Series.from_frame(table, y="y", time="day"),
        "paths": jumps()[1],
        "cohort": ssm.Cohort(5, 2.0),
        "simulate": ssm.simulate(level(), key(), SALES),
        "filter_panel": ssm.filter(level(), ssm.Panel(SHOPS)),
    }


def settings():
    laws = ssm.Blocks(ssm.Gaussian(0.0, 1.0), ssm.Diffuse(1), ssm.Stationary(1))
    optimisers = [ssm.LBFGS(), ssm.Newton(), ssm.EM(), ssm.EMGradient()]
    return {"laws": [laws, ssm.RootGammaMixture(1.0)], "optimisers": optimisers}


RESULTS = {
    **{name: functools.partial(lambda make: states_by(*make()), x) for name, x in FILTERS.items()},
    "AugmentedState": augmented_states,
    "DTQ": lambda: states_by(ssm.OrnsteinUhlenbeck(), ssm.DTQ(2, np.linspace(-5, 7, 60))),
    "Enumeration": lambda: {"smooth": ssm.smooth(*jumps())},
    "modes": modes,
    "regression": regression_fit,
    "checks": checks,
    "incomplete_data": incomplete_data,
    "batches": batches,
    "particle_batch": lambda: {"fit_batch": particle_batch()},
    "starts_and_profiles": starts_and_profiles,
    "research": research,
    "discrete_states": discrete_states,
    "data": data_sets,
    "settings": settings,
}


def fingerprints():
    """The digest that a checkpoint holds, for each family, method and optimiser."""
    # Arithmetic could round differently on another machine, so every number is written out.
    series = ssm.Series(SALES, inputs=(INPUTS > 0).astype(float))
    plain, values = ssm.Series(SALES), np.arange(-5.0, 7.0)
    cases = {name: (make()[0], plain, {"method": make()[1]}) for name, make in FILTERS.items()} | {
        "Regression": (regression()[0], series, {"fixed": "coef", "optimizer": ssm.Newton()}),
        "ARIMA": (ssm.ARIMA((1, 1, 1)), plain, {"optimizer": optax.adam(0.5), "trace": True}),
        "Structural": (ssm.Structural(True, 4), plain, {"optimizer": ssm.EM()}),
        "FixedEffects": (ssm.FixedEffects(), ssm.Panel(SHOPS), {"optimizer": ssm.EMGradient()}),
        "DTQ": (ssm.OrnsteinUhlenbeck(), plain, {"method": ssm.DTQ(2, values)}),
        "JumpMixture": (*jumps(), {"optimizer": ssm.LBFGS()}),
    }
    return {
        name: fingerprint((plan_fit(model, data, **options), data))
        for name, (model, data, options) in cases.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder, *names = Path(sys.argv[1]), *sys.argv[2:]
    if not names:
        (folder / "fingerprints.json").write_text(json.dumps(fingerprints(), indent=1) + "\n")
    for name in names or RESULTS:
        ssm.save(folder / f"{name}.npz", RESULTS[name]())
        if name == "particle_batch":
            particle_batch(checkpoint=folder / "particle_batch.checkpoint")
        if name == "research":
            path = folder / "training.checkpoint"
            ssm.train(ssm.LocalLevel(), SALES, optax.adam(0.1), steps=3, checkpoint=path)

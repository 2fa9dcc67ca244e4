"""How often 95% intervals hold the truth, by family: `python -m benchmarks.coverage [names]`."""

import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxssm as ssm

KEY = jax.random.key(0)
KINDS = ("wald", "transformed", "profile")
HORIZONS = (1, 10)


class Case(NamedTuple):
    """A true model, a small and a usual size, and the parameters to show if not all."""

    model: object
    sizes: tuple[int, int]
    replicates: int
    method: object = None
    shown: tuple[str, ...] = ()


def cases():
    slow = np.array([[0, 0.3, 0.1], [0, 0, 0.5], [0, 0, 0]])
    return {
        "Local level": Case(ssm.LocalLevel(1469.0, 15099.0), (40, 100), 4000),
        "Volatility": Case(
            ssm.StochasticVolatility(1.0, 0.7, 1.0), (150, 500), 200, ssm.Grid(-12.0, 12.0, 48)
        ),
        "Multiplicative": Case(ssm.MultiplicativeOU(0.2, 0.5), (100, 500), 500),
        "Diffusion": Case(
            ssm.OrnsteinUhlenbeck(0.35, 0.0, 1.0),
            (80, 250),
            150,
            ssm.DTQ(4, np.linspace(-6, 6, 64)),
        ),
        "Jump mixture": Case(
            ssm.JumpMixture([0.7, 0.3], [slow, 8 * slow]),
            (200, 1000),
            1000,
            shown=("weights[0]", "rates[0,0,2]", "rates[1,0,1]"),
        ),
    }


def percent(share, error):
    return f"{100 * share:.1f} ({100 * error:.1f})"


def parameter_rows(name, case, size):
    is_cohort = isinstance(case.model, ssm.JumpMixture)
    design = ssm.Cohort(size, horizon=10.0, start=0) if is_cohort else size
    options = {"replicates": case.replicates, "method": case.method, "profile_level": 0.95}
    study = ssm.study(case.model, KEY, design, **options)
    tables = [study.to_frame(kind=kind) for kind in KINDS]
    missing = np.isnan(study.intervals("wald")).any(axis=-1).mean(axis=0)
    for i, parameter in enumerate(study.names):
        if parameter in (case.shown or study.names):
            cells = [percent(*x.loc[parameter, ["coverage", "coverage_error"]]) for x in tables]
            without = f"{100 * missing[i]:.0f}"
            print(f"| {name} | {size} | `{parameter}` | {' | '.join(cells)} | {without} |")
    print(name, size, *study.summary(kind="profile").split("=\n")[-1].split(), file=sys.stderr)
    return study.fits.method


def forecast_row(name, case, size, method):
    """Each replicate is fitted to its first `size` values, and forecasts the rest."""

    def covers(data):
        past, steps = data.y[:size], np.array(HORIZONS) - 1
        fit = ssm.fit(case.model, past, method=method)
        lower, upper = ssm.forecast(fit.model, past, max(HORIZONS), method=method).interval()
        inside = ((lower <= data.y[size:]) & (data.y[size:] <= upper))[steps, 0]
        return jax.numpy.where(fit.converged, inside, np.nan)

    options = {"replicates": case.replicates, "estimator": covers, "truth": 0.0}
    study = ssm.study(case.model, KEY, size + max(HORIZONS), **options)
    cells = map(percent, study.mean, study.monte_carlo_error("bias"))
    return f"| {name} | {size} | {' | '.join(cells)} |"


def main(names):
    print("| Model | Size | Parameter | Wald | Transformed | Profile | No standard error |")
    print("|---" * 7 + "|")
    forecasts = []
    for name, case in cases().items():
        for size in case.sizes if name in (names or [name]) else ():
            method = parameter_rows(name, case, size)
            if not isinstance(case.model, ssm.JumpMixture):
                method = jax.tree.map(lambda x: x[0], method)
                forecasts.append(forecast_row(name, case, size, method))
    print(f"\n| Model | Size | {' | '.join(f'{steps} ahead' for steps in HORIZONS)} |")
    print("|---" * (2 + len(HORIZONS)) + "|", *forecasts, sep="\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])

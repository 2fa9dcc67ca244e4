"""What further starts gain and cost on M3's monthly series: `python -m benchmarks.starts`."""

import time
import warnings

import jax
import numpy as np
import scipy.stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxssm as ssm

from .competition import EVERY
from .real_data import m3_monthly

ORDER, COUNTS, REPEATS = (2, 1, 2), (1, 4, 12, 50), 3


def timed(function, repeats):
    """The result, and the median processor time."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = jax.block_until_ready(function())
        seconds.append(time.process_time() - start)
    return result, np.median(seconds)


def with_statsmodels(series):
    options = {"order": ORDER, "simple_differencing": True, "concentrate_scale": True}
    return [SARIMAX(y, **options).fit(disp=False).llf for y in series]


def scaled_error(fits, i):
    """The mean absolute error of one series' forecasts, over that of a seasonal naive forecast."""
    y, later = m3_monthly()[i], m3_monthly("xx")[i]
    model = jax.tree.map(lambda x: np.asarray(x)[i], fits.model)
    errors = np.ravel(ssm.forecast(model, y, len(later)).mean) - later
    return np.abs(errors).mean() / np.abs(y[12:] - y[:-12]).mean()


def compare_forecasts(one, most):
    moved = np.flatnonzero(most.log_likelihood > one.log_likelihood + 0.1)
    changes = [scaled_error(most, i) - scaled_error(one, i) for i in moved]
    irregular = np.mean(np.asarray(most.status.code)[moved] != ssm.StatusCode.OK)
    print(
        f"In the {len(moved)} series with a higher maximum, the scaled error changes by "
        f"{np.mean(changes):+.2f} ± {scipy.stats.sem(changes):.2f}, and {irregular:.0%} of those "
        "maxima are on a boundary or unidentified."
    )


def main():
    series, rows = m3_monthly(), {}
    for count in COUNTS:

        def fits(count=count):
            return ssm.fit_batch(ssm.ARIMA(ORDER), series, starts=count)

        if count in COUNTS[:2]:
            fits()  # One start has a program of its own, and the other counts share one.
        rows[f"jaxssm, {count}"] = timed(fits, 1 if count == COUNTS[-1] else REPEATS)
    (one, unit), most = rows["jaxssm, 1"], rows[f"jaxssm, {COUNTS[-1]}"][0]
    best = np.asarray(most.log_likelihood)
    values, seconds = timed(lambda: with_statsmodels(series[::EVERY]), 1)
    gaps = {name: (best - fits.log_likelihood, cost) for name, (fits, cost) in rows.items()}
    gaps["statsmodels, 1"] = best[::EVERY] - values, seconds * len(series) / len(values)
    print("| Starts | Within 0.1 of the best | More than 1 below | Cost |\n|---|---|---|---|")
    for name, (gap, cost) in gaps.items():
        print(f"| {name} | {np.mean(gap < 0.1):.1%} | {np.mean(gap > 1):.1%} | {cost / unit:.1f} |")
    print(f"\nstatsmodels is above the best in {np.sum(gaps['statsmodels, 1'][0] < -0.1)} series.")
    compare_forecasts(one, most)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main()

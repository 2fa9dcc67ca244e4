"""What further starts gain and cost on M3's monthly series: `python -m benchmarks.starts`."""

import time
import warnings

import jax
import numpy as np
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
    return np.asarray(result), np.median(seconds)


def with_statsmodels(series):
    options = {"order": ORDER, "simple_differencing": True, "concentrate_scale": True}
    return [SARIMAX(y, **options).fit(disp=False).llf for y in series]


def main():
    series, rows = m3_monthly(), {}
    for count in COUNTS:

        def fits(count=count):
            return ssm.fit_batch(ssm.ARIMA(ORDER), series, starts=count).log_likelihood

        if count in COUNTS[:2]:
            fits()  # One start has a program of its own, and the other counts share one.
        rows[f"jaxssm, {count}"] = timed(fits, 1 if count == COUNTS[-1] else REPEATS)
    best, unit = rows[f"jaxssm, {COUNTS[-1]}"][0], rows["jaxssm, 1"][1]
    values, seconds = timed(lambda: with_statsmodels(series[::EVERY]), 1)
    gaps = {name: (best - found, cost) for name, (found, cost) in rows.items()}
    gaps["statsmodels, 1"] = best[::EVERY] - values, seconds * len(series) / len(values)
    print("| Starts | Within 0.1 of the best | More than 1 below | Cost |\n|---|---|---|---|")
    for name, (gap, cost) in gaps.items():
        print(f"| {name} | {np.mean(gap < 0.1):.1%} | {np.mean(gap > 1):.1%} | {cost / unit:.1f} |")
    print(f"\nstatsmodels is above the best in {np.sum(gaps['statsmodels, 1'][0] < -0.1)} series.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    main()

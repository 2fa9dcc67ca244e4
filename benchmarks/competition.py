"""Workloads from forecasting: one model, fitted with standard errors to each of many series."""

import functools

import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxssm as ssm

from .harness import Peer, Workload
from .real_data import daily_births, m3_monthly

# The peers fit one series in this many, unless they are asked to fit all.
EVERY = 12
# Maxima that are closer than this count as the same.
_SAME = 0.01


def _compare_with_statsmodels(ours, fits):
    """How the maxima differ, and the standard errors where both sides found one regular maximum."""
    values, stderr, codes = (np.asarray(x)[::EVERY] for x in ours)
    gains = values - [fit.llf for fit in fits]
    same = np.flatnonzero((np.abs(gains) < 1e-4) & (codes == ssm.StatusCode.OK))
    errors = [
        np.abs(_observed_stderr(fits[i]) / stderr[i, : len(fits[i].params)] - 1).max() for i in same
    ]
    return (
        f"of {len(fits):,} series, our maximum is higher in {np.sum(gains > _SAME)} and lower in "
        f"{np.sum(~(gains > -_SAME))}, and is {np.mean(gains):+.2f} on average. In the {len(same)} "
        f"with one interior maximum, the standard errors differ by a median of "
        f"{np.nanmedian(errors):.2%}."
    )


def _observed_stderr(fit):
    """From its numerical Hessian. Its default, the outer product, is the one that is timed."""
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.diag(fit.cov_params_approx))


def _workload(name, model, fit_one, target, scale, more=()):
    series = m3_monthly()

    def ours(series):
        fits = ssm.fit_batch(model, series)
        return fits.log_likelihood, np.diagonal(fits.cov, 0, 1, 2) ** 0.5, fits.status.code

    def peer(name, fit_one, target, compare):
        sample = series[::EVERY]
        share = len(sample) / len(series)
        return Peer(name, lambda: list(map(fit_one, sample)), target, share=share, compare=compare)

    peers = [
        peer("statsmodels", fit_one, target, _compare_with_statsmodels),
        *(peer(*x) for x in more),
    ]
    return Workload(f"M3, 1,428 fits: {name}", ours, (series * scale,), peers)


def _arima(name, order, seasonal, target, scale):
    def with_statsmodels(y):
        options = {"simple_differencing": True, "concentrate_scale": True}
        return _with_stderr(SARIMAX(y, order=order, seasonal_order=seasonal, **options))

    def with_statsforecast(y):
        from statsforecast.models import ARIMA

        try:
            peer = ARIMA(order, seasonal[3] or 1, seasonal[:3], include_mean=False)
            return peer.fit(y).model_["loglik"]
        except (ValueError, np.linalg.LinAlgError):
            return np.nan

    def compare(ours, values):
        """It approximates the diffuse start, so its likelihood is not quite that of the others."""
        return f"it failed on {np.isnan(values).sum()} of {len(values):,} series."

    more = [("statsforecast", with_statsforecast, None, compare)]
    return _workload(name, ssm.ARIMA(order, seasonal), with_statsmodels, target, scale, more)


def _with_stderr(peer):
    fit = peer.fit(disp=False)
    assert len(fit.bse) > 0
    return fit


def airline(scale=1):
    return _arima("airline", (0, 1, 1), (0, 1, 1, 12), 15, scale)


def seasonal_arima(scale=1):
    return _arima("(1,1,1)(1,0,1)12", (1, 1, 1), (1, 0, 1, 12), 15, scale)


def plain_arima(scale=1):
    return _arima("(2,1,2)", (2, 1, 2), (0, 0, 0, 0), 20, scale)


def structural(scale=1):
    def with_statsmodels(y):
        return _with_stderr(UnobservedComponents(y, "lltrend", seasonal=12, use_exact_diffuse=True))

    model = ssm.Structural(trend=True, seasonal=12)
    return _workload("trend and seasonal", model, with_statsmodels, 10, scale)


def yearly_difference(scale=1):
    y = daily_births(800 * scale)

    def fitted(model, y):
        fit = ssm.fit(model, y)
        return fit.log_likelihood, fit.estimates

    by_hand = functools.partial(fitted, ssm.ARIMA((1, 1, 1)), y[365:] - y[:-365])
    return Workload(
        "(1,1,1)(0,1,0)365 on 800 days of US births",
        functools.partial(fitted, ssm.ARIMA((1, 1, 1), (0, 1, 0, 365))),
        (y,),
        [Peer("our fit of the differences", by_hand, 1 / 1.5, tolerance=1e-4, compiles=True)],
    )

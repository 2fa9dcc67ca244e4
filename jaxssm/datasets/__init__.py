"""Small public-domain data sets."""

from importlib import resources

import numpy as np
from jaxtyping import Float

from jaxssm._data.series import Series

__all__ = ["earthquakes", "nile", "us_gnp_growth", "us_macro"]


def _read(name: str) -> dict[str, Float[np.ndarray, " T"]]:
    lines = resources.files(__name__).joinpath(f"{name}.csv").read_text().splitlines()
    table = np.genfromtxt(lines, delimiter=",", names=True, dtype=None)
    return {column: table[column].copy() for column in table.dtype.names or ()}


def earthquakes() -> Series:
    """The number of earthquakes of magnitude 7 or more in the world, each year from 1900 to 2006.

    The counts are those of the United States Geological Survey.

    Returns:
        A `Series` whose `y`, named `count`, has shape (107, 1), with the years as its `times`.

    References:
        Zucchini, MacDonald and Langrock (2016), "Hidden Markov models for time series".

    Examples:
        >>> ssm.datasets.earthquakes()
        Series(y=float64[107, 1], times=float64[107])
    """
    return Series.from_frame(_read("earthquakes"), y="count", time="year")


def nile() -> Series:
    """The annual flow of the Nile at Aswan from 1871 to 1970, in 10⁸ m³.

    Returns:
        A `Series` whose `y`, named `flow`, has shape (100, 1), with the years as its `times`.

    References:
        Cobb (1978), "The problem of the Nile: conditional solution to a changepoint problem".

    Examples:
        >>> ssm.datasets.nile()
        Series(y=float64[100, 1], times=float64[100])
    """
    return Series.from_frame(_read("nile"), y="flow", time="year")


def us_gnp_growth() -> Series:
    """The growth of United States real GNP, in per cent a quarter, from 1951 to 1984.

    The figures are the government's, as they stood when Hamilton used them.

    Returns:
        A `Series` whose `y`, named `growth`, has shape (135, 1), with decimal years as its `times`.

    References:
        Hamilton (1989), "A new approach to the economic analysis of nonstationary time series and
        the business cycle".

    Examples:
        >>> ssm.datasets.us_gnp_growth()
        Series(y=float64[135, 1], times=float64[135])
    """
    return Series.from_frame(_read("us_gnp_growth"), y="growth", time="time")


def us_macro() -> dict[str, Float[np.ndarray, " T"]]:
    """Quarterly United States macroeconomic series, from 1959 to the third quarter of 2009.

    Skipper Seabold compiled them for statsmodels in December 2009, from the Federal Reserve Bank of
    St. Louis and the Bureau of Labor Statistics.

    Returns:
        A dict of columns, each of shape (203,). `time` is the decimal year. `gdp`, `consumption`,
        `investment` and `income` (disposable) are real, in billions of 2005 dollars at annual
        rates. `unemployment` and `treasury_bill` (three months) are in per cent, and `cpi` is the
        consumer price index.

    Examples:
        >>> ssm.Series.from_frame(ssm.datasets.us_macro(), y="unemployment", time="time").steps
        203
    """
    return _read("us_macro")

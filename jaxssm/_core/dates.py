"""Labels along time: the calendar that dates keep to, and labels after and between them."""

from collections.abc import Callable
from typing import Any

import numpy as np

_DAY = np.timedelta64(1, "D")


def holds_dates(index: Any) -> bool:
    """Whether these labels are dates, durations or periods."""
    return index is not None and (index.dtype.kind in "Mm" or hasattr(index, "to_timestamp"))


def calendar(dates: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Increasing dates as counts of the unit in which they are evenly spaced, and the way back."""
    months, days = dates.astype("datetime64[M]"), dates.astype("datetime64[D]")
    day_of_month = (days - months).astype(int)
    # Month ends and first working days drift by up to three days; four-weekly dates drift too.
    weekly = np.all(np.diff(days).astype(int) % 7 == 0) and np.ptp(day_of_month) > 0
    if len(np.unique(months)) == len(dates) and np.ptp(day_of_month) <= 3 and not weekly:
        ends = np.all((days + _DAY).astype("datetime64[M]") > months)
        day = 30 if ends else np.bincount(day_of_month).argmax()

        def day_in(count: np.ndarray) -> np.ndarray:
            first, following = (
                x.astype("datetime64[M]").astype(days.dtype) for x in (count, count + 1)
            )
            return np.minimum(first + day * _DAY, following - _DAY)

        return months.astype(np.int64), day_in
    daily = np.all(dates == days) and len(days) > 1 and np.diff(days).astype(int).min() == 1
    if daily and np.is_busday(days).all():
        first = days[0]
        return np.busday_count(first, days), lambda grid: np.busday_offset(first, grid)
    return dates.astype(np.int64), lambda grid: grid.astype(np.int64).astype(dates.dtype)


def next_dates(dates: Any, steps: int) -> Any:
    """The dates that follow these, or `None` if most of their gaps are not of one length."""
    if hasattr(dates, "freq"):
        import pandas

        frequency = dates.freq or pandas.DatetimeIndex(dates, freq="infer").freq
        if frequency is not None:
            following = pandas.date_range(dates[-1], periods=steps + 1, freq=frequency)[1:]
            return following.rename(dates.name)
        if dates.tz is not None:
            local = next_dates(dates.tz_localize(None).unique(), steps)
            return local if local is None else local.tz_localize(dates.tz, "NaT", "shift_forward")
    counts, to_dates = calendar(np.asarray(dates))
    gaps = np.diff(counts)
    if not 0 < gaps.min() == np.median(gaps):
        return None
    following = to_dates(counts[-1] + gaps.min() * np.arange(1, steps + 1)).astype(dates.dtype)
    return type(dates)(following, name=dates.name) if hasattr(dates, "freq") else following


def spread_over(index: Any, count: int) -> Any:
    """`count` labels at equal shares of the way through `index`. Text counts its rows."""
    if index is None or len(index) == count:
        return index
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    values = np.asarray(getattr(index, "values", index))
    if values.dtype.kind not in "iufMm":
        values = np.arange(len(values))
    shares = np.linspace(0, len(values) - 1, count)
    offsets = np.interp(shares, np.arange(len(values)), (values - values[0]).astype(float))
    return values[0] + (
        offsets.astype((values - values[0]).dtype) if holds_dates(values) else offsets
    )

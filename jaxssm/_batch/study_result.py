"""`Study`, the result of a Monte Carlo study or a bootstrap, and its performance measures."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, PyTree

from jaxssm._core.states import normal_quantile, tail_of
from jaxssm._data.labels import AbstractLabelled
from jaxssm._data.to_frame import frame
from jaxssm._estimation.fit_result import Fit
from jaxssm._estimation.intervals import INTERVALS, wald_limits
from jaxssm._io.text_table import Summary, number, summary
from jaxssm._numerics.faults import check_choice

Column = Float[np.ndarray, " replicates"]


def _mean(values: Column) -> float:
    return float(np.mean(values)) if len(values) else np.nan


def _std(values: Column) -> float:
    return float(np.std(values, ddof=1)) if len(values) > 1 else np.nan


def _error_of_mean(values: Column) -> float:
    return _std(values) / max(len(values), 1) ** 0.5


def _standardised(errors: Column, stderr: Column) -> Float[np.ndarray, " kept"]:
    """Each error divided by its standard error, for the replicates that have one."""
    kept = np.isfinite(stderr) & (stderr > 0) & np.isfinite(errors)
    return errors[kept] / stderr[kept]


def _covers(errors: Column, stderr: Column, level: float) -> Float[np.ndarray, " kept"]:
    """One for each Wald interval that holds the truth, and zero for each that does not."""
    return 1.0 * (np.abs(_standardised(errors, stderr)) <= normal_quantile(level))


def _ks_pvalue(errors: Column, stderr: Column) -> float:
    scores = _standardised(errors, stderr)
    return float(scipy.stats.kstest(scores, "norm")[1]) if len(scores) else np.nan  # pyright: ignore[reportArgumentType]


def _with_error(value: float, error: float) -> str:
    return "-" if np.isnan(value) else f"{number(value, 3)} ({number(error, 2)})"


# Each of these statistics is the mean of some terms, which also give its Monte Carlo error.
_TERMS: dict[str, Callable[[Column, Column], Column]] = {
    "bias": lambda errors, stderr: errors,
    "rmse": lambda errors, stderr: errors**2,
    "mean_stderr": lambda errors, stderr: stderr[np.isfinite(stderr)],
}


class Profiles(eqx.Module):
    """The profile intervals of every replicate.

    Attributes:
        doubtful: those of which `profile_interval` would have warned.
    """

    limits: Float[Array, "replicates p 2"]
    doubtful: Bool[Array, "replicates p"]
    level: float = eqx.field(static=True)


class Study(AbstractLabelled):
    """The result of a Monte Carlo study or a bootstrap: many estimates, beside the truth.

    For a bootstrap, the truth is the fitted model. The statistics are trees like the model, as in
    `study.bias.noise_var`, and are taken over the replicates that converged. Those that need a
    standard error use the replicates that have one.

    Attributes:
        fits: every `Fit`, with a leading axis; `None` for an estimator that returns something else.
        estimates: a tree like the model, with a leading axis of replicates.
        stderr: their standard errors, in a tree of the same shapes, if there are any.
        truth: a tree like the model, NaN where the true value is unknown.
        usable: which replicates converged, shape (replicates,).

    References:
        Morris, White and Crowther (2019), "Using simulation studies to evaluate statistical
            methods".

    Examples:
        >>> def mean_square(data):
        ...     return {"noise_var": (data.y**2).mean()}
        >>> noise = ssm.RandomEffects(0.0, 2.0)
        >>> result = ssm.study(noise, jax.random.key(0), 50, replicates=21, estimator=mean_square)
        >>> result, result.names, result.draws().shape
        (Study(21 replicates, 0 failures), ('noise_var',), (21, 1))
    """

    fits: Fit | None
    estimates: PyTree
    stderr: PyTree
    truth: PyTree
    usable: Bool[Array, " replicates"]
    _rows: tuple[tuple[int, int], ...] = eqx.field(static=True)
    _profiles: Profiles | None = eqx.field(default=None, metadata={"added_in": 3})

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each row of `summary`, `to_frame` and `conf_int`."""
        return self.labels.parameters or tuple(map(str, range(len(self._rows))))

    @property
    def failures(self) -> int:
        """How many replicates did not converge."""
        return int(np.sum(~np.asarray(self.usable)))

    @property
    def mean(self) -> PyTree:
        """The mean of the estimates."""
        return self._each(lambda values, truth, stderr: _mean(values))

    @property
    def std(self) -> PyTree:
        """The standard deviation of the estimates: for a bootstrap, its standard error."""
        return self._each(lambda values, truth, stderr: _std(values))

    @property
    def bias(self) -> PyTree:
        """The mean of the estimates, minus the truth."""
        return self._statistic("bias")

    @property
    def rmse(self) -> PyTree:
        """The root mean squared error of the estimates."""
        return self._statistic("rmse")

    @property
    def mean_stderr(self) -> PyTree:
        """The mean of the reported standard errors."""
        return self._statistic("mean_stderr")

    @property
    def coverage(self) -> PyTree:
        """The share of the replicates whose 95% Wald interval holds the truth."""
        return self.coverage_of("wald")

    def coverage_of(self, kind: str, level: float = 0.95) -> PyTree:
        """The share of the replicates whose interval holds the truth, among those that have one.

        Args:
            kind: `"wald"` or `"transformed"`, as in `Fit.conf_int`, or `"profile"` for a study that
                was given a `profile_level`.
            level: the confidence level of the intervals.

        Returns:
            A tree like the model, with the shapes of its parameters.
        """
        return self._of_coverage(_mean, kind, level)

    def intervals(self, kind: str, level: float = 0.95) -> Float[np.ndarray, "replicates p 2"]:
        """The confidence intervals of every replicate.

        Args:
            kind: as for `coverage_of`.
            level: their confidence level.

        Returns:
            The lower and upper limits, with a row for each of `names`. They are NaN for a
            replicate that failed, and wherever one has no interval of this kind.
        """
        check_choice("kind", kind, tuple(INTERVALS))
        if kind == "wald":
            estimates = self._by_row(self.estimates, 1)
            stderr = np.nan * estimates if self.stderr is None else self._by_row(self.stderr, 1)
            limits = wald_limits(np, estimates, normal_quantile(level) * stderr)
        elif kind == "transformed":
            if self.fits is None:
                raise ValueError("Transformed intervals need an `estimator` that returns a Fit.")
            limits = self.fits.conf_int(level, kind)
        elif self._profiles is not None and self._profiles.level == level:
            limits = self._profiles.limits
        else:
            known = "no profile intervals"
            if self._profiles is not None:
                known = f"profile intervals only for level={self._profiles.level}"
            raise ValueError(f"This study has {known}. Run it with `profile_level={level}`.")
        return np.where(np.asarray(self.usable)[:, None, None], limits, np.nan)

    @property
    def ks_pvalue(self) -> PyTree:
        """The Kolmogorov-Smirnov p-value for (estimate - truth) / stderr being standard normal."""
        return self._each(lambda values, truth, stderr: _ks_pvalue(values - truth, stderr))

    def monte_carlo_error(self, statistic: str, level: float = 0.95, kind: str = "wald") -> PyTree:
        """The Monte Carlo standard error of a statistic.

        Args:
            statistic: `"bias"`, `"rmse"`, `"mean_stderr"` or `"coverage"`.
            level: the confidence level of the intervals, for `"coverage"`.
            kind: their kind, as for `coverage_of`.

        Returns:
            A tree like the model, with the shapes of its parameters.
        """
        check_choice("statistic", statistic, (*_TERMS, "coverage"))
        if statistic == "coverage":
            return self._of_coverage(_error_of_mean, kind, level)

        def error(values: Column, truth: float, stderr: Column) -> float:
            terms = _TERMS[statistic](values - truth, stderr)
            spread = _error_of_mean(terms)
            return spread / (2 * _mean(terms) ** 0.5) if statistic == "rmse" and spread else spread

        return self._each(error)

    def draws(self) -> Float[np.ndarray, "usable p"]:
        """The estimates of the replicates that converged.

        Returns:
            An array of shape (converged replicates, p), with a column for each of `names`.
        """
        return self._by_row(self.estimates, 1)[np.asarray(self.usable)]

    def conf_int(self, level: float = 0.95) -> Float[np.ndarray, "p 2"]:
        """Percentile intervals of the estimates: for a bootstrap, its confidence intervals.

        Args:
            level: the share of the estimates that lie inside, with equal tails outside.

        Returns:
            The lower and upper limits, shape (p, 2), with a row for each of `names`. They are NaN
            if no replicate converged.
        """
        draws, tail = self.draws(), tail_of(level)
        if len(draws) == 0:
            return np.full((len(self._rows), 2), np.nan)
        return np.quantile(draws, [tail, 1 - tail], axis=0).T

    def to_frame(self, level: float = 0.95, kind: str = "wald") -> Any:
        """Tabulate every statistic and its Monte Carlo error. This needs pandas.

        Args:
            level: the confidence level of the coverage and of the percentile intervals.
            kind: the intervals whose coverage is given, as for `coverage_of`.

        Returns:
            A data frame with a row for each of `names`. Its columns are `truth`, `mean` and `std`;
            `bias`, `rmse`, `mean_stderr` and `coverage`, each followed by its error, as in
            `bias_error`; and `ks_pvalue`, `lower` and `upper`.
        """
        return frame(self._columns(level, kind), self.names)

    def summary(self, level: float = 0.95, kind: str = "wald") -> Summary:
        """A table of the statistics, with their Monte Carlo errors in brackets.

        Args:
            level: the confidence level of the intervals whose coverage is shown.
            kind: their kind, as for `coverage_of`.

        Returns:
            A string, which shows as an HTML table in a notebook.
        """
        columns = self._columns(level, kind)
        table = [["", "truth", "bias", "rmse", "mean stderr", f"{100 * level:g}% coverage", "KS p"]]
        for i, name in enumerate(self.names):
            row = {statistic: column[i] for statistic, column in columns.items()}
            cells = [_with_error(row[x], row[f"{x}_error"]) for x in (*_TERMS, "coverage")]
            pvalue = number(round(row["ks_pvalue"], 3), 2)
            table.append([name, number(row["truth"], 5), *cells, pvalue])
        notes = [
            f"Monte Carlo errors are in brackets. The coverage is of {INTERVALS[kind]} intervals."
        ]
        notes += [] if self.stderr is None else self._interval_notes(kind, level)
        if self.fits is not None and not np.all(self.fits.status.ok):
            notes.append(
                f"Fits: {self.fits.status.message}. Failures are left out, and so are missing "
                "standard errors and intervals from the last three columns."
            )
        facts = [["Replicates:", str(len(self.usable)), "Failures:", str(self.failures)]]
        return summary("Simulation study", facts, table, notes)

    def _interval_notes(self, kind: str, level: float) -> list[str]:
        """How many of the replicates that converged have no interval, or a doubtful one."""
        flags, words = np.isnan(self.intervals(kind, level)).any(axis=-1), "no such interval"
        if kind == "profile" and self._profiles is not None:
            flags, words = np.asarray(self._profiles.doubtful), "a doubtful interval, which counts"
        counts = zip(
            self.names, np.sum(flags & np.asarray(self.usable)[:, None], axis=0), strict=True
        )
        listed = ", ".join(f"{count} for {name}" for name, count in counts if count)
        return [f"Some replicates have {words}: {listed}."] if listed else []

    def __repr__(self) -> str:
        return f"Study({len(self.usable)} replicates, {self.failures} failures)"

    def _columns(self, level: float, kind: str) -> dict[str, np.ndarray]:
        trees = {"truth": self.truth, "mean": self.mean, "std": self.std}
        for name in (*_TERMS, "coverage"):
            trees[name] = self._statistic(name) if name in _TERMS else self.coverage_of(kind, level)
            trees[f"{name}_error"] = self.monte_carlo_error(name, level, kind)
        trees["ks_pvalue"] = self.ks_pvalue
        columns = {name: self._by_row(tree, 0) for name, tree in trees.items()}
        return columns | dict(zip(("lower", "upper"), self.conf_int(level).T, strict=True))

    def _by_row(self, tree: PyTree, axes: int) -> np.ndarray:
        """Gather the entries of `tree` along a last axis of `names`, after `axes` leading axes.

        `_rows` has, for each name, the position of its leaf and its flat index in that leaf.
        """
        leaves = jax.tree.leaves(tree)
        arrays = {position: np.asarray(leaves[position]) for position, _ in self._rows}
        flat = {position: x.reshape(*x.shape[:axes], -1) for position, x in arrays.items()}
        return np.stack([flat[position][..., i] for position, i in self._rows], axis=-1)

    def _statistic(self, name: str) -> PyTree:
        terms, power = _TERMS[name], 0.5 if name == "rmse" else 1
        return self._each(lambda x, truth, stderr: _mean(terms(x - truth, stderr)) ** power)

    def _of_coverage(self, statistic: Callable[[Column], float], kind: str, level: float) -> PyTree:
        """A statistic of ones for the intervals that hold the truth, and zeros for the others."""
        if kind == "wald":  # These exist for every entry of the model, free or not.
            return self._each(lambda x, truth, stderr: statistic(_covers(x - truth, stderr, level)))
        limits, truths = self.intervals(kind, level), self._by_row(self.truth, 0)
        leaves, structure = jax.tree.flatten(self._each(lambda *_: np.nan))
        for (position, i), (lower, upper), truth in zip(
            self._rows, np.moveaxis(limits, 0, -1), truths, strict=True
        ):
            covers = 1.0 * ((lower <= truth) & (truth <= upper))
            known = ~(np.isnan(lower) | np.isnan(upper) | np.isnan(truth))
            leaves[position].flat[i] = statistic(covers[known])
        return jax.tree.unflatten(structure, leaves)

    def _each(self, statistic: Callable[[Column, float, Column], float]) -> PyTree:
        """Apply `statistic(estimates, truth, stderr)` to each scalar entry of the parameters."""
        usable = np.asarray(self.usable)

        def of_leaf(values: Any, truth: Any, stderr: Any) -> Any:
            if not eqx.is_inexact_array(values):
                return truth
            stderr = np.full(values.shape, np.nan) if self.stderr is None else stderr
            shape = (usable.sum(), truth.size)
            values, stderr = (np.asarray(x)[usable].reshape(shape).T for x in (values, stderr))
            found = map(statistic, values, np.ravel(truth), stderr)
            return np.fromiter(found, float).reshape(truth.shape)

        stderr = self.estimates if self.stderr is None else self.stderr
        return jax.tree.map(of_leaf, self.estimates, self.truth, stderr)

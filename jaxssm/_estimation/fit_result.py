"""`Fit`, the result of maximum likelihood estimation, with its intervals, criteria and tables."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._core.states import normal_quantile
from jaxssm._core.status import Status, StatusCode, explain
from jaxssm._data.labels import AbstractLabelled, Labels, attach
from jaxssm._data.to_frame import frame
from jaxssm._io.text_table import Summary, summary
from jaxssm._numerics.arrays import describe, is_traced, without_compiling
from jaxssm._parameters.constraints import Simplex
from jaxssm._parameters.layout import Fixed, Layout, entry_name, layout_of

from .covariance import COVARIANCES
from .intervals import INTERVALS, check_kind_of_fit, transformed_limits, wald_limits
from .optimize.inner_loop import Trace
from .optimize.iterated_filtering import Searches
from .optimize.multistart import Starts
from .summary import fact_rows, noise_notes, parameter_rows, prior_notes, start_notes

Model = TypeVar("Model", bound=AbstractModel)

_NEW = {"added_in": 4}


class Fit(AbstractLabelled, Generic[Model]):
    """A maximum likelihood fit. Under `vmap`, every array has a leading batch axis.

    Attributes:
        model: the fitted model, which knows the names of the columns that it was fitted to. If
            the fit failed, it is the best one found.
        stderr: standard errors, as a tree like the model: `fit.stderr.noise_var`. They are zero
            for what is not estimated, NaN on a boundary and infinite where unidentified.
        estimates: the p free parameters as a vector, in the order of `names`.
        cov: their covariance matrix, of shape (p, p). By default it is the inverse of the observed
            Fisher information.
        at_boundary: which of them are on the boundary of their range.
        unidentified: which of them the data do not determine.
        log_likelihood: the log-likelihood of `model`.
        converged: whether `model` is a local maximum, as its gradient and Hessian show.
        status: why the fit did not converge, or why some parameters have no standard error.
        iterations: the number of steps taken.
        method: the method that computed the likelihood.
        observation_count: the time steps with some observed value, over all units.
        parameter_count: the free parameters, plus diffuse states and fixed effects.
        trace: the `log_likelihood` and `estimates` of every step, if `fit` was asked to keep them.
        covariance: the name of the estimator behind `cov` and `stderr`.
        starts: what became of the starting points, or `None` after only one. It has their `count`;
            how many ended `at_best`, ended at `lower` maxima, or were `dropped` as hopeless; and
            the log-likelihood at the `next_best` maximum.
        log_prior: the value of any `log_prior` at `model`. `log_likelihood` and the criteria leave
            it out, and `trace` and `starts` include it.
        log_likelihood_error: for a simulator, the Monte Carlo standard error of `log_likelihood`,
            which comes from 32 new filters. Otherwise it is `None`.
        searches: the record of `IteratedFiltering`, or `None`. For each search it has the
            `estimates` and the `perturbed_log_likelihood` of each pass, and the `log_likelihood` at
            its end with its `log_likelihood_error`.

    Examples:
        >>> fit = ssm.fit(ssm.LocalLevel(), ssm.datasets.nile())
        >>> print(fit.names, fit.converged, f"{fit.aic:.1f}")
        ('level_var', 'noise_var') True 1272.9
    """

    model: Model
    stderr: Model
    estimates: Float[Array, "*batch p"]
    cov: Float[Array, "*batch p p"]
    at_boundary: Bool[Array, "*batch p"]
    unidentified: Bool[Array, "*batch p"]
    log_likelihood: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    status: Status
    iterations: Int[Array, "*batch"]
    method: AbstractMethod
    observation_count: Int[Array, "*batch"]
    parameter_count: Int[Array, "*batch"]
    trace: Trace | None
    covariance: str = eqx.field(static=True)
    # The names without the user's column names, and the `fixed=` that gives these free parameters.
    _plain_names: tuple[str, ...] = eqx.field(static=True)
    _fixed: tuple[str, ...] = eqx.field(static=True)
    starts: Starts | None = eqx.field(default=None, metadata={"added_in": 3})
    log_prior: Float[Array, "*batch"] | None = eqx.field(default=None, metadata=_NEW)
    log_likelihood_error: Float[Array, "*batch"] | None = eqx.field(default=None, metadata=_NEW)
    searches: Searches | None = eqx.field(default=None, metadata=_NEW)

    def _labelled(self, labels: Labels) -> None:
        attach(self.model, labels.columns())

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each free parameter, with the user's column names where there are some."""
        return self.labels.parameters or self._plain_names

    @property
    def aic(self) -> Float[Array, "*batch"]:
        """Akaike's (1974) information criterion, AIC = 2 k - 2 log L. Lower is better.

        Here k is `parameter_count`.
        """
        return self._penalised(lambda xp, k, n: 2 * k)

    @property
    def aicc(self) -> Float[Array, "*batch"]:
        """Hurvich and Tsai's (1989) correction for small samples, AIC + 2 k (k + 1) / (n - k - 1).

        Here k is `parameter_count`, and n is `observation_count`. It is +inf unless n > k + 1.
        """
        return self._penalised(lambda xp, k, n: 2 * k * n / xp.maximum(n - k - 1, 0))

    @property
    def bic(self) -> Float[Array, "*batch"]:
        """Schwarz's (1978) Bayesian information criterion, BIC = k log n - 2 log L.

        Here k is `parameter_count`, and n is `observation_count`. Lower is better.
        """
        return self._penalised(lambda xp, k, n: k * xp.log(n))

    def _penalised(self, penalty: Callable[[Any, Any, Any], Any]) -> Float[Array, "*batch"]:
        """The criterion whose `penalty` is this function of the two counts."""

        def criterion(xp: Any, value: Any, *counts: Any) -> Any:
            return penalty(xp, *(count.astype(value.dtype) for count in counts)) - 2 * value

        counts = (self.parameter_count, self.observation_count)
        return without_compiling(criterion, self.log_likelihood, *counts)

    def conf_int(self, level: float = 0.95, kind: str = "wald") -> Float[Array, "*batch p 2"]:
        """Confidence intervals from the standard errors. `profile_interval` gives better ones.

        Args:
            level: the confidence level.
            kind: `"wald"` is estimate ± z · stderr, which may leave the parameter's range.
                `"transformed"` stays inside it. It is the Wald interval of the logarithm of a
                variance or a rate, or of the logit of a parameter with two bounds, carried back.
                A constraint of your own gives its range by its `bounds`.

        Returns:
            The lower and upper limits, of shape (p, 2), with a row for each of `names`. They are
            NaN for a parameter on a boundary.
        """
        check_kind_of_fit(kind)
        z, rule = normal_quantile(level), wald_limits if kind == "wald" else transformed_limits

        def limits(xp: Any, estimates: Any, cov: Any, *ranges: Any) -> Any:
            return rule(xp, estimates, z * xp.sqrt(xp.diagonal(cov, 0, -2, -1)), *ranges)

        ranges = () if kind == "wald" else self._ranges()
        return without_compiling(limits, self.estimates, self.cov, *ranges)

    def _height(self) -> float:
        """What one finished fit has maximised: the log-likelihood plus any log-prior."""
        return float(self.log_likelihood) + (0 if self.log_prior is None else float(self.log_prior))

    def _layout(self) -> Layout:
        """The layout of the free parameters, which is that of each member of a batch."""

        def member(x: Any) -> Any:
            axes = self.estimates.ndim - 1
            return np.zeros(x.shape[axes:], x.dtype) if eqx.is_inexact_array(x) else x

        return layout_of(jax.tree.map(member, self.model), self._fixed)

    def _held(self) -> Fixed:
        """The `fixed=` that gives the same free parameters in another fit, whatever its labels."""
        return self._layout().as_fixed(self.model) if self._fixed else ()

    def _ranges(self) -> tuple[Any, Any]:
        return self._layout()._ranges(self.model)

    def _columns(self, level: float, kind: str) -> dict[str, Float[np.ndarray, "*batch p"]]:
        lower, upper = np.moveaxis(np.asarray(self.conf_int(level, kind)), -1, 0)
        with np.errstate(invalid="ignore"):
            stderr = np.sqrt(np.diagonal(np.asarray(self.cov), 0, -2, -1))
        estimates = np.asarray(self.estimates)
        return {"estimate": estimates, "stderr": stderr, "lower": lower, "upper": upper}

    def summary(self, level: float = 0.95, kind: str = "transformed") -> Summary:
        """A table of the estimates, with standard errors, z tests, p-values and intervals.

        A parameter has no z test if zero is an end of its range, as for a variance. Test that with
        `likelihood_ratio_test`.

        Args:
            level: the confidence level of the intervals.
            kind: their kind, as for `conf_int`. By default they stay in each parameter's range.

        Returns:
            Text, which a notebook shows as a table. It ends with notes on anything that is amiss.

        Raises:
            ValueError: under `jit`, or for a batch of fits.
        """
        if is_traced(self) or self.estimates.ndim > 1:
            raise ValueError(
                "`summary` needs one finished fit. Call it outside `jit`, and take a member of a "
                "batch with `jax.tree.map(lambda x: x[i], fits)`."
            )
        table = np.column_stack(list(self._columns(level, kind).values()))
        code = StatusCode(int(self.status.code))
        detail = "" if code == StatusCode.OK else f", {code.name.lower().replace('_', ' ')}"
        left = {
            "Model": self.model._title(),
            "Method": self.method.title(),
            "Status": ("converged" if self.converged else "NOT CONVERGED") + detail,
            "Steps": str(self.iterations),
            "Covariance": COVARIANCES[self.covariance],
            "Intervals": INTERVALS[kind],
        }
        right = {
            "Observations": str(self.observation_count),
            "Parameters": str(self.parameter_count),
            "Log-likelihood": f"{self.log_likelihood:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
            "Starts": str(1 if self.starts is None else self.starts.count),
        }
        why = np.select([self.at_boundary, self.unidentified], ["boundary", "unidentified"], "-")
        tested = np.all(np.array(self._ranges()) != 0, axis=0)
        rows = parameter_rows(self.names, table, why.tolist(), tested.tolist(), level)
        notes = fit_notes(self) + start_notes(self.starts, self._height())
        notes += prior_notes(self.log_prior) + noise_notes(self.log_likelihood_error, self.searches)
        title = "Maximum likelihood fit" if self.log_prior is None else "Penalised (MAP) fit"
        facts = fact_rows(left, right, self.labels)
        return summary(title, facts, rows, notes)

    def to_frame(self, level: float = 0.95, kind: str = "wald") -> Any:
        """The estimates, standard errors and confidence intervals as a pandas table.

        Args:
            level: the confidence level of the intervals.
            kind: their kind, as for `conf_int`.

        Returns:
            A `DataFrame` with a row for each parameter, and the columns `estimate`, `stderr`,
            `lower` and `upper`. For a batch, it has a row for each member. Each of those four then
            has a column for each parameter, and `log_likelihood`, `converged` and `status` follow.
        """
        columns, names = self._columns(level, kind), self.names
        if self.estimates.ndim == 1:
            return frame(columns, names)
        table = {(key, name): x[:, i] for key, x in columns.items() for i, name in enumerate(names)}
        facts = {("log_likelihood", ""): self.log_likelihood, ("converged", ""): self.converged}
        codes = [StatusCode(code).name for code in self.status.code.tolist()]
        return frame(table | facts | {("status", ""): codes}, self.labels.units)

    def __repr__(self) -> str:
        return (
            f"Fit({self.model._title()}, estimates={describe(self.estimates)}, "
            f"log_likelihood={describe(self.log_likelihood)}, status={self.status!r})"
        )


def fit_notes(fit: Fit) -> list[str]:
    """What the status means, and which parameters lack a standard error."""
    notes = [] if int(fit.status.code) == StatusCode.OK else [explain(fit.status, fit.labels)]
    unidentified, on_boundary = (
        [name for name, flag in zip(fit.names, np.asarray(flags), strict=True) if flag]
        for flags in (fit.unidentified, fit.at_boundary)
    )
    on_boundary += _zeros_that_are_no_coordinates(fit)
    for words, names in (("Not identified", unidentified), ("On a boundary", on_boundary)):
        if names:
            notes.append(f"{words}: {', '.join(names)}.")
    return notes


def _zeros_that_are_no_coordinates(fit: Fit) -> list[str]:
    """The probabilities on a boundary that the others determine, unless those show it."""
    errors, names = jax.tree.leaves(fit.stderr), []
    for block in fit._layout().blocks if fit.converged else ():
        if isinstance(block.constraint, Simplex):
            error = np.asarray(errors[block.position])
            hidden = np.isnan(error) & (error > 0).any(axis=-1, keepdims=True)
            entries = np.argwhere(hidden & block.constraint.determined(block.free))
            names += [entry_name(block.path, tuple(x), fit.model._entry_names()) for x in entries]
    return names


def check_single_fit(fit: Any, name: str) -> None:
    """Raise unless the argument `name` is one fit, and not a batch of them."""
    if not isinstance(fit, Fit) or np.ndim(fit.log_likelihood) > 0:
        raise TypeError(f"`{name}` must be the result of one call of `fit`.")

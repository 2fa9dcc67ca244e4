"""`Fit`, the result of maximum likelihood estimation, with its intervals, criteria and tables."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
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

from .covariance import COVARIANCES
from .optimize.inner_loop import Trace
from .summary import fact_rows, parameter_rows

Model = TypeVar("Model", bound=AbstractModel)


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
        return self._penalised(lambda xp, count: 2)

    @property
    def bic(self) -> Float[Array, "*batch"]:
        """Schwarz's (1978) Bayesian information criterion, BIC = k log n - 2 log L.

        Here k is `parameter_count`, and n is `observation_count`. Lower is better.
        """
        return self._penalised(lambda xp, count: xp.log(count))

    def _penalised(self, penalty: Callable[[Any, Any], Any]) -> Float[Array, "*batch"]:
        """The criterion whose `penalty` for a parameter is this function of the sample size."""

        def criterion(xp: Any, value: Any, *counts: Any) -> Any:
            parameters, observations = (count.astype(value.dtype) for count in counts)
            return penalty(xp, observations) * parameters - 2 * value

        counts = (self.parameter_count, self.observation_count)
        return without_compiling(criterion, self.log_likelihood, *counts)

    def conf_int(self, level: float = 0.95) -> Float[Array, "*batch p 2"]:
        """Wald confidence intervals, estimate ± z · stderr.

        They are symmetric, so the interval of a poorly determined variance can reach below zero.
        `profile_interval` gives one that stays in the parameter's range.

        Args:
            level: the confidence level.

        Returns:
            The lower and upper limits, of shape (p, 2), with a row for each of `names`.
        """
        z = normal_quantile(level)

        def limits(xp: Any, estimates: Any, cov: Any) -> Any:
            margin = z * xp.sqrt(xp.diagonal(cov, 0, -2, -1))
            return xp.stack([estimates - margin, estimates + margin], axis=-1)

        return without_compiling(limits, self.estimates, self.cov)

    def _columns(self, level: float) -> dict[str, Float[np.ndarray, "*batch p"]]:
        lower, upper = np.moveaxis(np.asarray(self.conf_int(level)), -1, 0)
        with np.errstate(invalid="ignore"):
            stderr = np.sqrt(np.diagonal(np.asarray(self.cov), 0, -2, -1))
        estimates = np.asarray(self.estimates)
        return {"estimate": estimates, "stderr": stderr, "lower": lower, "upper": upper}

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the estimates, with standard errors, z tests, p-values and intervals.

        Args:
            level: the confidence level of the intervals.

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
        code = StatusCode(int(self.status.code))
        detail = "" if code == StatusCode.OK else f", {code.name.lower().replace('_', ' ')}"
        left = {
            "Model": self.model._title(),
            "Method": self.method.title(),
            "Status": ("converged" if self.converged else "NOT CONVERGED") + detail,
            "Steps": str(self.iterations),
            "Covariance": COVARIANCES[self.covariance],
        }
        right = {
            "Observations": str(self.observation_count),
            "Parameters": str(self.parameter_count),
            "Log-likelihood": f"{self.log_likelihood:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
        }
        table = np.column_stack(list(self._columns(level).values()))
        why = np.select([self.at_boundary, self.unidentified], ["boundary", "unidentified"], "-")
        rows = parameter_rows(self.names, table, why.tolist(), level)
        facts = fact_rows(left, right, self.labels)
        return summary("Maximum likelihood fit", facts, rows, fit_notes(self))

    def to_frame(self, level: float = 0.95) -> Any:
        """The estimates, standard errors and confidence intervals as a pandas table.

        Args:
            level: the confidence level of the intervals.

        Returns:
            A `DataFrame` with a row for each parameter, and the columns `estimate`, `stderr`,
            `lower` and `upper`. For a batch, it has a row for each member. Each of those four then
            has a column for each parameter, and `log_likelihood`, `converged` and `status` follow.
        """
        columns, names = self._columns(level), self.names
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
    for words, flags in (("Not identified", fit.unidentified), ("On a boundary", fit.at_boundary)):
        if names := [name for name, flag in zip(fit.names, np.asarray(flags), strict=True) if flag]:
            notes.append(f"{words}: {', '.join(names)}.")
    return notes


def check_single_fit(fit: Any, name: str) -> None:
    """Raise unless the argument `name` is one fit, and not a batch of them."""
    if not isinstance(fit, Fit) or np.ndim(fit.log_likelihood) > 0:
        raise TypeError(f"`{name}` must be the result of one call of `fit`.")

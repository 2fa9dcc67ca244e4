"""`Selection`, the result of `select`: candidate models, ranked by an information criterion."""

import collections
from typing import Any

import equinox as eqx
import numpy as np

from jaxssm._core.status import StatusCode
from jaxssm._data.to_frame import frame
from jaxssm._estimation.fit_result import Fit, fit_notes
from jaxssm._io.text_table import Summary, summary

CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC"}
"""The choices of `select(criterion=)`, which are properties of a `Fit`, and their usual names."""


class Selection(eqx.Module):
    """Fits of several models to the same data. Only those that converged are ranked.

    Attributes:
        fits: a `Fit` for each model, in the order given, or `None` if fitting it raised an error.
        names: a name for each: its key in a dict of models, or else its title.
        criterion: `"aic"`, `"aicc"` or `"bic"`.
        errors: for each, the message of any error that fitting it raised.

    References:
        Burnham and Anderson (2002), "Model Selection and Multimodel Inference", for the weights.

    Examples:
        >>> models = {"AR(1)": ssm.ARIMA((1, 1, 0)), "MA(1)": ssm.ARIMA((0, 1, 1))}
        >>> ssm.select(models, ssm.datasets.nile())
        Selection(2 models by AIC, best MA(1))
    """

    fits: tuple[Fit | None, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    criterion: str = eqx.field(static=True)
    errors: tuple[str | None, ...] = eqx.field(static=True)

    @property
    def ranking(self) -> tuple[int, ...]:
        """The positions in `fits` of those that converged, from the best to the worst."""
        values = self._column(self.criterion)
        ranked = [i for i, fit in enumerate(self.fits) if fit is not None and fit.converged]
        return tuple(sorted(ranked, key=lambda i: values[i]))

    @property
    def best(self) -> Fit:
        """The fit with the least criterion."""
        return self.fits[self.ranking[0]]  # pyright: ignore[reportReturnType]

    def to_frame(self) -> Any:
        """The candidates as a pandas table, with the best first and any failures last.

        Returns:
            A `DataFrame` with a row for each of `names`. Its columns are `parameters`,
            `log_likelihood`, `aic`, `aicc` and `bic`; the criterion's `difference` from the best;
            the `weight`, exp(-difference / 2) as a share of their sum; `converged` and `status`.
        """
        order, columns = self._order(), self._columns()
        return frame({key: x[order] for key, x in columns.items()}, [self.names[i] for i in order])

    def summary(self) -> Summary:
        """A table of the candidates, with the best first and any failures last.

        Returns:
            Text, which a notebook shows as a table. It ends with notes on anything that is amiss.
        """
        columns, title = self._columns(), CRITERIA[self.criterion]
        shown = {
            "parameters": 0,
            "log_likelihood": 3,
            self.criterion: 3,
            "difference": 2,
            "weight": 3,
        }
        rows = [["", "parameters", "log-likelihood", title, "difference", "weight", "status"]]
        for i in self._order():
            values = ((columns[key][i], digits) for key, digits in shown.items())
            cells = ["-" if np.isnan(x) else f"{x:.{digits}f}" for x, digits in values]
            rows.append([self.names[i], *cells, columns["status"][i].lower().replace("_", " ")])
        best = self.names[self.ranking[0]]
        facts = [["Best:", best, "Observations:", str(self.best.observation_count)]]
        return summary(f"Models ranked by {title}", facts, rows, selection_notes(self))

    def __repr__(self) -> str:
        best = self.names[self.ranking[0]]
        return f"Selection({len(self.fits)} models by {CRITERIA[self.criterion]}, best {best})"

    def _order(self) -> list[int]:
        ranking = self.ranking
        return [*ranking, *(i for i in range(len(self.fits)) if i not in ranking)]

    def _column(self, attribute: str) -> np.ndarray:
        return np.array([np.nan if x is None else float(getattr(x, attribute)) for x in self.fits])

    def _columns(self) -> dict[str, np.ndarray]:
        columns = {"parameters": self._column("parameter_count")}
        columns |= {key: self._column(key) for key in ("log_likelihood", *CRITERIA)}
        converged, values = self._column("converged") == 1, columns[self.criterion]
        difference = np.where(converged, values - values[self.ranking[0]], np.nan)
        odds = np.exp(-difference / 2)
        codes = ["ERROR" if x is None else StatusCode(int(x.status.code)).name for x in self.fits]
        ranks = {"difference": difference, "weight": odds / np.nansum(odds)}
        return columns | ranks | {"converged": converged, "status": np.array(codes)}


def failure_notes(selection: Selection) -> list[str]:
    """Why some candidates are not ranked, with a sentence for each reason."""
    failed = collections.defaultdict(list)
    for name, fit, error in zip(selection.names, selection.fits, selection.errors, strict=True):
        if fit is None or not fit.converged:
            failed[error if fit is None else fit_notes(fit)[0]].append(name)
    return [f"Not ranked: {', '.join(names)}. {reason}" for reason, names in failed.items()]


def selection_notes(selection: Selection) -> list[str]:
    """The failures, and anything that is amiss with the best fit."""
    best = " ".join(fit_notes(selection.best))
    name = selection.names[selection.ranking[0]]
    return failure_notes(selection) + [f"About the best, {name}: {best}"] * bool(best)

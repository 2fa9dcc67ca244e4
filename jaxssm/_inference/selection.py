"""Choosing among models by an information criterion: the verb `select`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Scalar

from jaxssm._compilation.program import program
from jaxssm._core.arguments import checked_model
from jaxssm._core.evaluate import in_one_dtype
from jaxssm._core.method import AbstractMethod
from jaxssm._core.model import AbstractModel
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._data.labels import attach
from jaxssm._estimation.fit import checked_pair, plan_fit, planned_fit
from jaxssm._estimation.fit_result import Fit
from jaxssm._estimation.optimize.rival import SAME_MAXIMUM
from jaxssm._estimation.options import Request, first_start_alone
from jaxssm._numerics.arrays import is_traced
from jaxssm._numerics.faults import FitWarning, check_choice, warn
from jaxssm._numerics.platform import Effort

from .likelihood_ratio import Sample, check_exact
from .selection_result import CRITERIA, Selection, failure_notes, selection_notes

_SEVERAL_STARTS = 12
# Half the difference of two volumes is an error in a log-likelihood ratio.
_SAME_VOLUME = 0.01


class _Candidate(NamedTuple):
    """The checked arguments of one fit."""

    model: AbstractModel
    data: AbstractData
    request: Request


def select(
    models: Iterable[AbstractModel] | Mapping[Any, AbstractModel],
    data: AbstractData | Values,
    criterion: str = "aic",
    **fit_options: Any,
) -> Selection:
    """Fit several models to the same data, and rank them by an information criterion.

    A criterion needs each model's highest maximum. So a model that may have several gets 12 starts,
    unless `starts=` says otherwise. An ARIMA model that ends below one that is nested in it is
    fitted again from there. A model that fails is left out of the ranking, with a warning.

    Args:
        models: a list of models, or a dict that names them.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        criterion: `"aic"`, `"aicc"` or `"bic"`.
        **fit_options: those of `fit`, for every model.

    Returns:
        A `Selection`. It holds the `best` fit and all the `fits`, and its `summary()` ranks them.

    Raises:
        ValueError: if no model can be fitted, or if the likelihoods cannot be compared. They must
            be exact, and have the same observations, diffuse states and fixed effects.

    References:
        Akaike (1974), "A new look at the statistical model identification".

    Examples:
        >>> models = [ssm.ARIMA((p, 1, q)) for p in range(2) for q in range(2)]
        >>> ssm.select(models, ssm.datasets.nile(), criterion="bic").best.model.order
        (0, 1, 1)
    """
    check_choice("criterion", criterion, tuple(CRITERIA))
    names, models = _named(models)
    if is_traced((models, data)):
        raise TypeError("`select` reads the values of its fits. Call it outside `jit` and `vmap`.")
    planned = [_or_error(_candidate, model, data, fit_options) for model in models]
    candidates = [x for x in planned if isinstance(x, _Candidate)]
    for candidate in candidates:
        check_exact(candidate.request.method)
    several = any(candidate.request.starts is not None for candidate in candidates)

    results = _comparable_fits(names, planned, several)
    if all(isinstance(x, Exception) for x in results):
        raise results[0]
    fits = [x if isinstance(x, Fit) else None for x in results]
    # The smaller models come first, so that each passes any gain on to the larger.
    for _, i in sorted((len(x.names), i) for i, x in enumerate(fits) if x is not None):
        fits[i] = _above_nested(planned[i], results[i], fits, several)
    errors = tuple(None if isinstance(x, Fit) else f"{type(x).__name__}: {x}" for x in results)
    return _reported(Selection(tuple(fits), names, criterion, errors))


def _named(models: Any) -> tuple[tuple[str, ...], list[AbstractModel]]:
    """A distinct name for each model, and the models as a list."""
    if not isinstance(models, Iterable) or isinstance(models, str):
        raise TypeError(f"`models` must be a list or a dict of models, but is {models!r}.")
    listed = list(models.values() if isinstance(models, Mapping) else models)
    if not listed:
        raise ValueError("`models` is empty.")
    titles = [checked_model(model)._title() for model in listed]
    titles = list(map(str, models)) if isinstance(models, Mapping) else titles
    return tuple(x if titles.count(x) == 1 else f"{x} [{i}]" for i, x in enumerate(titles)), listed


def _or_error(function: Any, *arguments: Any) -> Any:
    """The result or the error. A user's model may raise anything, and the others must go on."""
    try:
        return function(*arguments)
    except Exception as error:
        return error


def _candidate(
    model: AbstractModel, data: AbstractData | Values, options: dict[str, Any]
) -> _Candidate:
    model, data = checked_pair(model, data, options.get("fixed", ()))
    if options.get("starts") is None and model._needs_several_starts():
        options = options | {"starts": max(model._default_starts, _SEVERAL_STARTS)}
    model, request = plan_fit(model, data, **options)
    return _Candidate(model, data, request)


def _comparable_fits(names: tuple[str, ...], planned: list[Any], several: bool) -> list[Any]:
    """A fit or an error for each candidate. It stops at the first that cannot be compared."""
    results, scales = [], []
    for name, x in zip(names, planned, strict=True):
        results.append(fit := _or_error(_fitted, x, several) if isinstance(x, _Candidate) else x)
        if isinstance(fit, Fit) and fit.converged:
            scales.append(_Scale.of(name, fit, x.data))
            scales[0].check_against(scales[-1])
    return results


def _fitted(candidate: _Candidate, several: bool) -> Fit:
    """The fit. If any candidate has `several` starts, one with a single start uses its program."""
    model, data, request = candidate
    if several and request.starts is None:
        request = first_start_alone(request)
    return planned_fit(model, data, request)


def _above_nested(candidate: _Candidate, fit: Fit, fits: list[Fit | None], several: bool) -> Fit:
    """`fit`, or if a model that is nested in it has a higher likelihood, a refit from there."""
    if fit.log_prior is not None:  # A prior may well keep a larger model below a smaller one.
        return fit
    floor = float(fit.log_likelihood) + SAME_MAXIMUM
    higher = [x for x in fits if x is not None and x.converged and float(x.log_likelihood) > floor]
    higher.sort(key=lambda x: -float(x.log_likelihood))
    # An embedding would overwrite any values that are fixed.
    starts = (candidate.model._embedding(x.model) for x in higher if not fit._fixed)
    if (start := next((x for x in starts if x is not None), None)) is None:
        return fit
    request = dataclasses.replace(candidate.request, starts=None)
    refit = _fitted(_Candidate(start, candidate.data, request), several)
    if not (refit.converged and float(refit.log_likelihood) > floor):
        return fit
    if fit.starts is None:
        return refit
    record = fit.starts.outdone_by_one(fit.log_likelihood)
    return attach(dataclasses.replace(refit, starts=record), refit.labels)


class _Scale(NamedTuple):
    """What decides whether the likelihood of a fit can be compared with another."""

    name: str
    sample: Sample
    volume: float

    @staticmethod
    def of(name: str, fit: Fit, data: AbstractData) -> "_Scale":
        sample, volume = Sample.of(fit), None
        if sample.diffuse_states > 0:
            volume = _diffuse_volume(fit.model, data, fit.method, effort=Effort.QUICK)
        return _Scale(name, sample, 0.0 if volume is None else float(volume))

    def check_against(self, other: "_Scale") -> None:
        counts = zip(Sample._fields, self.sample, other.sample, strict=True)
        reasons = [f"have {a} and {b} {x.replace('_', ' ')}" for x, a, b in counts if a != b]
        if abs(self.volume - other.volume) > _SAME_VOLUME:
            reasons.append("have diffuse states that act differently on the data")
        if reasons:
            raise ValueError(
                f"The likelihoods of {self.name} and {other.name} are not comparable: they "
                f"{reasons[0]}. Give every model the same differences and diffuse states, or "
                "compare their forecasts instead."
            )


@program("a comparison of models")
def _diffuse_volume(
    model: AbstractModel, data: AbstractData, method: AbstractMethod
) -> Scalar | None:
    model, data, _ = in_one_dtype(model, data, method)
    return model._diffuse_volume(data)


def _reported(selection: Selection) -> Selection:
    """`selection`, after an error if it has no best fit, or a warning if anything is amiss."""
    if not selection.ranking:
        raise ValueError(" ".join(["No model could be fitted.", *failure_notes(selection)]))
    if np.isinf(getattr(selection.best, selection.criterion)):
        raise ValueError("AICc is infinite for every model, since the observations are too few.")
    if notes := selection_notes(selection):
        warn(" ".join(notes), FitWarning)
    return selection

"""Regression effects on top of any linear Gaussian model."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from jaxssm._core.capabilities import StandIn
from jaxssm._core.model import AbstractModel, guess_of
from jaxssm._core.steps import Step
from jaxssm._data.alignment import LabelledArray, column_order
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.conversion import Values
from jaxssm._data.from_arrays import read_parameter, was_sorted_by_jax
from jaxssm._data.labels import Labels, attach, labels_of
from jaxssm._numerics.arrays import take
from jaxssm._numerics.faults import Fault
from jaxssm._parameters.fields import real
from jaxssm._parameters.layout import AxisNames

from ..base import AbstractLinearGaussian
from ..kernels.system import Effects
from ..protocol import AbstractMatrices, AbstractRegression, EquationFields

_INPUTS = {"coef": "inputs", "state_coef": "state_inputs"}


class Regression(AbstractLinearGaussian, AbstractRegression):
    """A linear model plus the effects of the data's `inputs` (X) and `state_inputs` (W).

        y[t] = ... + X[t] coef
        x[t] = ... + W[t] state_coef

    The inputs are also called exogenous variables or regressors. `fit` finds the exact maximum
    likelihood estimate of the coefficients in closed form, and searches only over the parameters
    of `base`.

    Args:
        base: any linear Gaussian model.
        coef: shape (k,) for inputs of shape (T, q, k), or (T, k) with one series; shape (q, k)
            for inputs of shape (T, k) with several. `fit` sizes it if it is left out. A dict or a
            pandas object gives the coefficients by name, to be matched with the data's columns.
        state_coef: the same for `state_inputs`, with the d states in place of the q series.

    References:
        Qian (2025), "Maximum likelihood estimation of regression effects in state space models".

    Examples:
        >>> nile = ssm.datasets.nile()
        >>> data = ssm.Series(nile.y, inputs={"dam": nile.times >= 1899})
        >>> model = ssm.Regression(ssm.LocalLevel(level_var=100.0))
        >>> ssm.fit(model, data, fixed=["base.level_var"]).names
        ('base.noise_var', 'coef[dam]')
    """

    base: AbstractLinearGaussian
    coef: Float[Array, "*q k"] | None = real(default=None)
    state_coef: Float[Array, "*d m"] | None = real(default=None)

    def __init__(
        self, base: AbstractLinearGaussian, coef: Values = None, state_coef: Values = None
    ) -> None:
        if not isinstance(base, AbstractLinearGaussian) or isinstance(base, Regression):
            raise TypeError(
                "`base` must be a linear Gaussian model without regression effects, such as "
                f"LocalLevel(), but is {getattr(base, '__name__', type(base).__name__)}."
            )
        self.base = base
        given = {"inputs": coef, "state_inputs": state_coef}
        first, second = (_read(given[role], name) for name, role in _INPUTS.items())
        self.coef, self.state_coef = first.values, second.values
        # Rows of `coef` that are named must be in the order of any series that `base` knows.
        (rows,), known = first.axes, labels_of(base).y
        self.coef = take(self.coef, column_order(rows, known, "y", "`base`, in `coef`"), 0)
        unordered = tuple(role for role, values in given.items() if was_sorted_by_jax(values))
        names: dict[str, Any] = {"inputs": first.names, "state_inputs": second.names}
        attach(self, Labels(y=known or rows, **names, sorted_by_jax=unordered))

    def _labelled(self, labels: Labels) -> None:
        """Give the names of the series to a copy of `base`, since users may take it out alone.

        It is copied because it may be the user's own object.
        """
        if len(labels.y or ()) > 1 and labels_of(self.base).y != labels.y:
            base = attach(jax.tree.map(lambda x: x, self.base), Labels(y=labels.y))
            object.__setattr__(self, "base", base)

    def system(self) -> AbstractMatrices:
        return self.base._matrices()

    def _effects(self, steps: Step) -> Effects:
        _require_some(steps.inputs, steps.state_inputs)
        d, q, _ = self.system().sizes()
        on_y = _effect("coef", self.coef, steps.inputs, q)
        return on_y, _effect("state_coef", self.state_coef, steps.state_inputs, d)

    def _equation_fields(self) -> tuple[EquationFields | None, ...]:
        known = self.base._equation_fields() if type(self) is Regression else (None, None)
        return jax.tree.map(lambda path: f"base.{path}", known)

    def _sized_for(self, data: AbstractData) -> Self:
        if not isinstance(data, AbstractTimeSeries):
            return self
        _require_some(data.inputs, data.state_inputs)
        d, q, _ = self._sizes()

        def sized(name: str, rows: int) -> Values:
            values, inputs = getattr(self, name), getattr(data, _INPUTS[name])
            if values is not None or inputs is None:
                return values
            return np.zeros(_shapes(name, inputs.shape[data.y.ndim - 1 :], rows)[0], inputs.dtype)

        return type(self)(self.base, sized("coef", q), sized("state_coef", d))

    def _axis_names(self, data: AbstractData) -> AxisNames:
        names = {f"base.{path}": axes for path, axes in self.base._axis_names(data).items()}
        for name, rows in (("coef", data.labels.y), ("state_coef", None)):
            values, columns = getattr(self, name), getattr(data.labels, _INPUTS[name])
            if values is not None:
                axes = zip(values.shape, (rows, columns)[-values.ndim :], strict=False)
                names[name] = [x if x is not None and len(set(x)) == n else None for n, x in axes]
        return names

    def _has_fixed_effects(self) -> bool:
        return self.base._has_fixed_effects()

    def _profile_correction(self, y: Float[Array, "T q"]) -> Scalar:
        return self.base._profile_correction(y)

    def _conditions_on_start(self) -> bool:
        return self.base._conditions_on_start()

    def _sizes(self) -> tuple[int, int, int | None]:
        return self.base._sizes()

    def _stand_ins(self, data: AbstractTimeSeries, only_likelihood: bool) -> Iterator[StandIn]:
        if type(self) is Regression and self.state_coef is None:
            for stand_in in self.base._stand_ins(data, only_likelihood=False):
                model = eqx.tree_at(lambda model: model.base, self, stand_in.model)
                yield stand_in._replace(model=model)

    def _is_resumable(self) -> bool:
        return self.base._is_resumable()

    def _component_states(self) -> dict[str, Sequence[int]]:
        return self.base._component_states()

    def _state_names(self) -> tuple[str, ...] | None:
        return self.base._state_names()

    def guess(self, data: AbstractData) -> Self | None:
        base = guess_of(self.base, data)
        return None if base is None else eqx.tree_at(lambda model: model.base, self, base)

    def _propose_start(self, spread: Any, data: AbstractData, index: Int[Array, ""]) -> Self:
        base = self.base._propose_start(spread.base, data, index)
        return eqx.tree_at(lambda model: model.base, spread, base)

    def _needs_several_starts(self) -> bool:
        return self.base._needs_several_starts()

    def _embedding(self, smaller: AbstractModel) -> Self | None:
        if type(smaller) is not type(self) or not isinstance(smaller, Regression):
            return None
        base = self.base._embedding(smaller.base)
        return None if base is None else eqx.tree_at(lambda model: model.base, self, base)

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        return self.base._data_faults(data)

    def _ignores_time(self, data: AbstractData) -> bool:
        return self.base._ignores_time(data) and getattr(data, "state_inputs", None) is None

    @property
    def _default_starts(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.base._default_starts

    def _title(self) -> str:
        return f"Regression({self.base._title()})"


def _read(values: Values, name: str) -> LabelledArray:
    """Coefficients, with the names of their rows and of their columns."""
    if values is None:
        return LabelledArray(None, (None,))
    array, (*rows, columns) = read_parameter(values, name)
    return LabelledArray(array.reshape(1) if array.ndim == 0 else array, (*rows, None)[:1], columns)


def _require_some(inputs: Array | None, state_inputs: Array | None) -> None:
    if inputs is None and state_inputs is None:
        raise ValueError(
            "Regression needs data with `inputs` or `state_inputs`: pass Series(y, inputs=X), "
            "also as the design of a simulation."
        )


def _shapes(name: str, columns: tuple[int, ...], rows: int) -> list[tuple[int, ...]]:
    """The shapes of coefficients that suit inputs with this shape at each step."""
    if len(columns) == 1:
        return [columns, (1, *columns)] if rows == 1 else [(rows, *columns)]
    if columns[0] != rows:
        raise ValueError(f"`{_INPUTS[name]}` has {columns[0]} rows at each step, but needs {rows}.")
    return [columns[1:]]


def _effect(
    name: str, values: Array | None, inputs: Float[Array, "T ..."] | None, rows: int
) -> Float[Array, "T rows"] | None:
    """The inputs times the coefficients in the field `name`, once their shapes are checked."""
    if values is None and inputs is None:
        return None
    if inputs is None:
        raise ValueError(f"The model has `{name}`, but the data have no `{_INPUTS[name]}`.")
    if values is None:
        raise ValueError(
            f"The data have `{_INPUTS[name]}`, but the model has no `{name}`. Give it, or let "
            "`fit` estimate it and use `fit.model`."
        )
    shapes = _shapes(name, inputs.shape[1:], rows)
    if values.shape not in shapes:
        raise ValueError(
            f"`{name}` has shape {values.shape}, but `{_INPUTS[name]}` of shape {inputs.shape} "
            f"need {shapes[0]}."
        )
    matrix = values if inputs.ndim == 3 else values.reshape(rows, -1).T
    return jnp.matmul(inputs, matrix, precision="highest")

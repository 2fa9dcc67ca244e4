"""The general linear Gaussian model, whose parameters are the system matrices themselves."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxssm._core.distributions import as_matrix
from jaxssm._core.initial import Diffuse, InitialLaw, Stationary, sized_blocks
from jaxssm._data.alignment import column_order, in_one_order
from jaxssm._data.columns import index_of
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.from_arrays import read_parameter
from jaxssm._data.labels import Labels, attach
from jaxssm._numerics.arrays import readable, take
from jaxssm._parameters.constraints import AbstractConstraint
from jaxssm._parameters.fields import Declaration, covariance, real

from .base import AbstractLinearGaussian
from .kernels.system import System, varies
from .protocol import AbstractMatrices, EquationFields

_DIFFUSE = Diffuse()


class _AfterFirst(AbstractConstraint):
    """A constraint on all entries of a time-varying array but the unused first."""

    inner: AbstractConstraint

    def for_shape(self, shape: tuple[int, ...]) -> AbstractConstraint:
        return _AfterFirst(self.inner.for_shape(shape))

    def requirements(self, value: Array) -> Iterator[tuple[str, Any]]:
        return self.inner.requirements(readable(value)[0][1:])


def _in_one_order(
    observation: Values, cov: Values, offset: Values
) -> tuple[list[Any], tuple[str, ...] | None]:
    """Put the arrays of the observation equation in one order of the series, and name those."""
    loadings, (*rows, columns) = read_parameter(observation, "observation")
    noise, (noise_rows, *noise_columns) = read_parameter(cov, "observation_cov")
    parts = {"observation_cov": (noise, noise_rows)}
    if offset is not None:
        shift, axes = read_parameter(offset, "observation_offset")
        # A table of offsets has a row for each step, and its series in the columns.
        parts["observation_offset"] = (shift.T, axes[-1])
    # A vector of loadings runs over the series only if there are several.
    several = any(len(names or ()) > 1 for _, names in parts.values())
    parts = {"observation": (loadings, rows[0] if rows else columns if several else None)} | parts
    (loadings, noise, *shift), names = in_one_order(parts)
    if noise_columns and noise_columns[0] is not None:
        noise = take(noise, column_order(noise_columns[0], names, "y", "`observation_cov`"), 1)
    return [loadings, noise, shift[0].T if shift else None], names


class LinearGaussian(AbstractLinearGaussian, AbstractMatrices):
    """The general linear Gaussian model, with d states x and q observed series y.

        x[0] ~ initial
        x[t] = transition x[t-1] + transition_offset + N(0, transition_cov)
        y[t] = observation x[t] + observation_offset + N(0, observation_cov)

    A 3-D matrix or a 2-D offset varies with time along its first axis. It is a constant, which
    `fit` leaves alone. The transition at index t leads into step t, so its entry 0 is not used.
    pandas objects for the observation's arrays name the series, and are matched by those names.

    Args:
        transition: (d, d), or a number if d = 1.
        transition_cov: (d, d), possibly singular; or variances, as (d,) or one number.
        observation: (q, d), or a vector or number if q = 1 or d = 1.
        observation_cov: (q, q), possibly singular; or variances, as (q,) or one number.
        initial: `Gaussian(mean, cov)`, `Diffuse()`, `Stationary()`, or `Blocks` of them.
        transition_offset: (d,) or one number; zero, and not a parameter, if left out.
        observation_offset: (q,) or one number; zero, and not a parameter, if left out.

    References:
        Durbin and Koopman (2012), "Time series analysis by state space methods".

    Examples:
        >>> trend = ssm.LinearGaussian(
        ...     transition=[[1, 1], [0, 1]], transition_cov=[0.1, 0.01],
        ...     observation=[1, 0], observation_cov=1.0,
        ... )
        >>> ssm.smooth(trend, [1.0, 2.0, 3.0]).mean.round(6).tolist()
        [[1.0, 1.0], [2.0, 1.0], [3.0, 1.0]]
    """

    transition: Float[Array, "..."] = real()
    transition_cov: Float[Array, "..."] = covariance()
    observation: Float[Array, "..."] = real()
    observation_cov: Float[Array, "..."] = covariance()
    initial: InitialLaw = _DIFFUSE
    transition_offset: Float[Array, "..."] | None = real(default=None)
    observation_offset: Float[Array, "..."] | None = real(default=None)

    def __init__(
        self,
        *,
        transition: Values,
        transition_cov: Values,
        observation: Values,
        observation_cov: Values,
        initial: InitialLaw = _DIFFUSE,
        transition_offset: Values = None,
        observation_offset: Values = None,
    ) -> None:
        by_series = (observation, observation_cov, observation_offset)
        if any(isinstance(x, Mapping) or index_of(x) is not None for x in by_series):
            (observation, observation_cov, observation_offset), names = _in_one_order(*by_series)
            attach(self, Labels(y=names))
        self.transition = as_float_array(transition, "transition")
        self.transition_cov = as_float_array(transition_cov, "transition_cov")
        self.observation = as_float_array(observation, "observation")
        self.observation_cov = as_float_array(observation_cov, "observation_cov")
        self.initial = initial
        self.transition_offset = transition_offset
        self.observation_offset = observation_offset

    def __check_init__(self) -> None:
        self.sizes()

    def system(self) -> "LinearGaussian":
        return self

    def _equation_fields(self) -> tuple[EquationFields | None, EquationFields | None]:
        if type(self) is not LinearGaussian:
            return None, None
        moves, sees = (
            EquationFields(name, f"{name}_offset", f"{name}_cov")
            for name in ("transition", "observation")
        )
        blocks = sized_blocks(self.initial, self.sizes()[0])
        return None if any(isinstance(law, Stationary) for law, _ in blocks) else moves, sees

    def _redeclare(self, name: str, declaration: Declaration) -> Declaration:
        value = getattr(self, name)
        if not (hasattr(value, "ndim") and varies(name, value)):
            return declaration
        constraint = declaration.constraint
        unused_first = name.startswith("transition")
        return Declaration(_AfterFirst(constraint) if unused_first else constraint, False)

    def sizes(self) -> tuple[int, int, int | None]:
        """The numbers of states and of series, and of steps if anything varies with time."""
        d = self.transition.shape[-1] if self.transition.ndim > 1 else 1
        loadings = self.observation.shape
        q = loadings[-2] if len(loadings) > 1 else self.observation.size if d == 1 else 1
        lone = [(), (1,)] if d == 1 else []
        allowed = {
            "transition": [(d, d), *lone],
            "transition_cov": [(d, d), (d,), ()],
            "transition_offset": [(d,), ()],
            "observation": [(q, d), (q * d,), *lone],
            "observation_cov": [(q, q), (q,), ()],
            "observation_offset": [(q,), ()],
        }
        lengths = {}
        for name, shapes in allowed.items():
            value = getattr(self, name)
            if value is None:
                continue
            in_time = varies(name, value) and value.shape[1:] == shapes[0]
            if value.size == 0 or not (in_time or value.shape in shapes):
                raise ValueError(
                    f"`{name}` has shape {value.shape}, but with {d} state(s) and {q} series it "
                    f"needs {shapes[0]}, after a leading time axis if it varies with time."
                )
            if in_time:
                lengths[name] = len(value)
        if len(set(lengths.values())) > 1:
            raise ValueError(f"Time-varying arrays must have one length, but have {lengths}.")
        sized_blocks(self.initial, d)
        return d, q, next(iter(lengths.values()), None)

    def arrays(self) -> System:
        """The matrices at full size, with transitions indexed by the step that they enter."""
        d, q, _ = self.sizes()
        dtype = self.transition.dtype

        def matrix(value: Array, rows: int) -> Array:
            return value if value.ndim == 3 else value.reshape(rows, d)

        def vector(value: Array | None, size: int) -> Array:
            value = jnp.zeros((), dtype) if value is None else value
            return value if value.ndim == 2 else jnp.broadcast_to(value, (size,))

        noise = self.observation_cov
        return System(
            matrix(self.transition, d),
            as_matrix(self.transition_cov, d),
            vector(self.transition_offset, d),
            matrix(self.observation, q),
            vector(noise, q) if noise.ndim < 2 else as_matrix(noise, q),
            vector(self.observation_offset, q),
        )

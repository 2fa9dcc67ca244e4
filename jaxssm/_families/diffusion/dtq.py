"""`DTQ`, density tracking by quadrature: the method for stochastic differential equations."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from jaxssm._core.arguments import prepare
from jaxssm._core.capabilities import AbstractAdaptive, AbstractPadding, AbstractWithEStep, StandIn
from jaxssm._core.evaluate import compiled_evaluation, impossible_unless, report
from jaxssm._core.method import Evaluation, check_model_type, total_of
from jaxssm._core.states import GridStates, States
from jaxssm._core.status import Status, StatusCode, first_failure, status_if
from jaxssm._core.steps import Origin, Track, each_track, overall, time_series
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.series import as_data
from jaxssm._numerics.arrays import describe, is_traced
from jaxssm._numerics.faults import check_count
from jaxssm._numerics.platform import check_memory

from . import grid_selection
from .expectation import ExpectedSteps, expected_steps
from .grid_checks import check_grid
from .grid_selection import MOST_SUBSTEPS, choose_grid, choose_power, choose_substeps, is_full
from .kernels.bridges import Bridges, SubstepLaws, run_bridges
from .kernels.euler import Coordinate, EulerChain
from .kernels.pairs import Pairs, pairs_of
from .kernels.shared_steps import SharedSteps
from .kernels.transition_density import Quadrature, densities
from .protocol import AbstractDiffusion

# `fit` doubles the substeps while the log-likelihood errs by more than both of these.
_TOTAL_ERROR, _ERROR_PER_OBSERVATION = 0.005, 1e-5


class DTQ(AbstractAdaptive, AbstractWithEStep, AbstractPadding):
    """Density tracking by quadrature: the likelihood of a stochastic differential equation.

    The time between two observations is cut into Euler-Maruyama steps, and the hidden values
    between them are integrated out on a grid.

    Any setting that is left out is chosen from the model and the data, which must then be concrete:
    under a trace, pass `fit.method` or `DTQ().sized_for(model, data)`. `fit` starts from Euler's
    likelihood, and chooses the settings again at the optimum. EM, the complete information and
    `smooth` use the chain without extrapolation.

    Args:
        substeps: the number of Euler steps between two observations. One gives Euler's likelihood.
            Intervals of many different lengths share the step of a typical one instead.
        grid: increasing values of the state.
        extrapolate: whether to use Richardson extrapolation, 2 l(h / 2) - l(h), of the
            log-likelihood l. Its error is of second order in the step h.
        power: the chain steps in the coordinate ∫ x^-power dx, in which a diffusion like x^power is
            constant. By default it is zero with a given grid, and otherwise it is chosen for
            positive states.

    References:
        Bhat and Madushani (2016), "Density tracking by quadrature for stochastic differential
            equations".

        "Expectation Maximization for the DTQ method", an unsigned and undated note. With a given
            `grid` and `extrapolate=False` the density is its Γ K^(F-1) Λ, with F = `substeps` - 1.

    Examples:
        >>> ssm.DTQ().sized_for(ssm.CIR(), ssm.Series([1.0, 1.2, 0.8]))
        DTQ(substeps=16, grid=float64[96], extrapolate=True, power=0.5)
    """

    substeps: int | None = eqx.field(static=True)
    grid: Float[Array, " nodes"] | None
    extrapolate: bool = eqx.field(static=True)
    power: float | None = eqx.field(static=True)
    # `sized_for` sets these three, and saved files hold them under these names. They are the
    # `lengths`, `finest` and `other_lengths` of `Quadrature`, which explains them.
    _lengths: Float[Array, " lengths"] | None
    _finest: Scalar | None
    _stragglers: bool = eqx.field(static=True)
    # That of `SharedSteps`, or zero if no intervals share a step.
    _doublings: int = eqx.field(default=0, static=True, metadata={"added_in": 3})

    model_type: ClassVar[type] = AbstractDiffusion
    model_description: ClassVar[str] = "a diffusion with `drift` and `diffusion`"
    alternative: ClassVar[str] = "`smooth` gives the law of every hidden point."
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "expect")
    suspect: ClassVar[tuple[StatusCode, ...]] = ()  # The model sees only copies of real data.
    # Most of the time goes on matrix products, which are calls to a library and need no optimising.
    unoptimised_seconds: ClassVar[float] = 0.5
    _retries_in_logs: ClassVar[bool] = True

    def __init__(
        self,
        substeps: int | None = None,
        grid: Values = None,
        extrapolate: bool = True,
        *,
        power: float | None = None,
        _lengths: Array | None = None,
        _finest: Array | None = None,
        _stragglers: bool = True,
        _doublings: int = 0,
    ) -> None:
        self.substeps = None if substeps is None else check_count("substeps", substeps)
        self.grid = None if grid is None else as_float_array(grid, "grid")
        self.extrapolate, self.power = bool(extrapolate), None if power is None else float(power)
        self._lengths, self._finest, self._stragglers = _lengths, _finest, _stragglers
        self._doublings = _doublings
        if self.grid is not None:
            traced = is_traced(self.grid)
            nodes = np.arange(1, self.grid.size + 1) if traced else np.asarray(self.grid)
            increasing = self.grid.ndim == 1 and nodes.size > 3 and np.all(np.diff(nodes) > 0)
            if not (increasing and np.isfinite(nodes).all() and (not power or nodes[0] > 0)):
                raise ValueError(
                    "`grid` must be a vector of four or more increasing values, such as "
                    "np.linspace(lower, upper, points), and positive if `power` is given."
                )

    def evaluate(self, model: AbstractDiffusion, data: AbstractData) -> Evaluation:
        chain, rule, pairs = self._problem(model, data)
        found = densities(chain, rule, pairs, sorted({self._substeps, self._finest_substeps}))
        logs = 2 * found.logs[-1] - found.logs[0]
        logs += chain.coordinate.log_jacobian(pairs.end)
        flags = check_grid(chain, rule, pairs, found, self._finest_substeps)
        terms = jnp.where(flags.broken, -jnp.inf, jnp.where(pairs.observed, logs, 0))
        shape = time_series(data).y.shape[:-1]
        terms, flags = jax.tree.map(lambda x: x.reshape(shape), (terms, flags))
        statuses = each_track(lambda _, flags: flags.status(), data, flags, batched=True)
        total = total_of(terms, statuses, data)
        if self._retries_in_logs:
            return total
        underflow = status_if(~found.done.all(), StatusCode.IMPOSSIBLE)
        value = impossible_unless(underflow, total.log_likelihood)
        return total._replace(log_likelihood=value, status=first_failure(underflow, total.status))

    def filter(self, model: AbstractDiffusion, data: AbstractData, origin: Origin | None) -> States:
        if origin is not None:
            raise TypeError(
                "A diffusion is observed exactly: begin `data` at its last observation."
            )
        laws, total = self._laws(model, data, self._finest_substeps, smooths=False)
        nodes, probabilities = (x[..., :: self._finest_substeps, :] for x in laws[:2])
        return GridStates.of(nodes, probabilities, total)

    def smooth(self, model: AbstractDiffusion, data: AbstractData) -> Bridges:
        laws, total = self.with_q()._laws(model, data, self._substeps, smooths=True)
        return Bridges.of(laws.nodes, laws.probabilities, total, times=laws.times)

    def forecast(self, model: AbstractDiffusion, data: AbstractData, steps: int) -> States:
        return self.filter(model, data, None)._from_step(time_series(data).steps - steps)

    def expect(self, model: AbstractDiffusion, data: AbstractData) -> ExpectedSteps:
        method = self.with_q()
        total = method.evaluate(model, data)
        return expected_steps(total, *method._problem(model, data), self._substeps)

    def with_q(self) -> Self:
        return dataclasses.replace(self, extrapolate=False)

    def step_seconds(self, model: AbstractDiffusion, data: AbstractData) -> float:
        nodes = 0 if self._is_euler or self.grid is None else len(self.grid)
        return 1e-8 + 3e-8 * nodes

    def stand_ins(
        self, model: AbstractDiffusion, data: AbstractData, verbs: tuple[str, ...]
    ) -> Iterator[StandIn]:
        if verbs == ("evaluate",) and not self._is_euler:
            suspect = (StatusCode.IMPOSSIBLE, StatusCode.STALLED)
            yield StandIn(model, _WithoutLogarithms(**vars(self)), suspect=suspect)

    def error(self, model: AbstractDiffusion, data: AbstractData | Values) -> float:
        """Estimate the error of the log-likelihood that this method gives.

        It is compared with an extrapolated chain of twice the substeps, on a grid of its own.

        Args:
            model: the parameter values, which must be concrete.
            data: a `Series`, a `Panel`, or an array that stands for a `Series`.

        Returns:
            An estimate of this method's log-likelihood minus the exact one, as a float.
        """
        model, data, method = prepare(model, data, self)
        assert isinstance(method, DTQ)
        finer = DTQ(max(2 * method._substeps, 8)).sized_for(model, data)
        value, reference = (compiled_evaluation(model, data, m) for m in (method, finer))
        report(reference.status, model, data.labels)
        difference = float(value.log_likelihood - reference.log_likelihood)
        # An error of second order leaves a quarter of itself in the reference.
        return difference * (4 / 3 if self.extrapolate else 1)

    def sized_for(self, model: AbstractDiffusion, data: AbstractData | Values) -> Self:
        """Choose the settings that were left out, so that the method works under `jit` and `grad`.

        Args:
            model: parameter values like those at which the method will be used.
            data: a `Series`, a `Panel`, or an array that stands for a `Series`.

        Returns:
            A `DTQ` with its settings filled in.

        Raises:
            ValueError: if a grid must be chosen, and the model or the data are traced.
        """
        check_model_type(self, model)
        series = time_series(as_data(data))
        if self._is_euler and self.grid is None:
            return self
        if is_traced((model, series)) and self.grid is None:
            raise ValueError(
                "Under `jit`, `grad` or `vmap`, DTQ cannot choose its grid. Pass method=fit.method "
                "or method=DTQ().sized_for(model, data), made outside, or give `grid`."
            )
        if is_traced(series):
            return dataclasses.replace(self, substeps=self.substeps or 16)
        summary = grid_selection.summarise(series)
        lengths, others = grid_selection.common_lengths(summary)
        substeps, grid, power, finest = self.substeps, self.grid, self.power, self._finest
        if grid is None:
            if power is None:
                power = 0.0 if substeps == 1 else choose_power(model, summary)
            finest, halves = min([*lengths, summary.row_dt]), 1 + self.extrapolate
            substeps = substeps or choose_substeps(model, summary, power)
            grid = choose_grid(model, summary, power, finest, substeps * halves)
            while self.substeps is None and is_full(grid) and substeps > 2:
                substeps //= 2
                grid = choose_grid(model, summary, power, finest, substeps * halves)
        substeps = substeps or 16
        doublings, stragglers = grid_selection.choose_doublings(summary, others, finest, substeps)
        lengths, finest = jax.tree.map(lambda x: as_float_array(x, "times"), (lengths, finest))
        chosen = {"_lengths": lengths, "_finest": finest, "_stragglers": stragglers}
        return type(self)(
            substeps, grid, self.extrapolate, power=power, _doublings=doublings, **chosen
        )

    def for_other_data(self) -> Self:
        return self if self._finest is None else type(self)(self.substeps, None, self.extrapolate)

    def chooses_sizes(self) -> bool:
        return self.substeps is None or (self.grid is None and not self._is_euler)

    def pilot(self, model: AbstractDiffusion, data: AbstractData) -> Self:
        chooses = self.grid is None and not is_traced((model, data))
        return type(self)(1, extrapolate=False) if chooses else self.sized_for(model, data)

    def refined(self, used: Self, fitted: AbstractDiffusion, data: AbstractData) -> Self | None:
        if self.grid is not None or self._is_euler:
            return None
        fresh = self.sized_for(fitted, data)
        if used.grid is None:
            return fresh
        # If the optimiser ran into the limits of the grid, the status where it stopped says so.
        code = int(compiled_evaluation(fitted, data, used).status.code)
        if code in (StatusCode.GRID_TOO_COARSE, StatusCode.GRID_TOO_NARROW):
            substeps = max(used._substeps, fresh._substeps)
            return dataclasses.replace(self, substeps=substeps).sized_for(fitted, data)
        if self.substeps is not None or not self.extrapolate or code != StatusCode.OK:
            return None
        finer = dataclasses.replace(self, substeps=2 * used._substeps).sized_for(fitted, data)
        if finer._substeps > MOST_SUBSTEPS or is_full(np.asarray(finer.grid)):
            return None
        values = [compiled_evaluation(fitted, data, m).log_likelihood for m in (used, finer)]
        allowed = max(_TOTAL_ERROR, _ERROR_PER_OBSERVATION * int(data.observation_count()))
        return finer if abs(values[0] - values[1]) > allowed else None

    def title(self) -> str:
        if self.grid is None or self._is_euler:
            return "DTQ (Euler)" if self._is_euler else "DTQ"
        order = ", extrapolated" if self.extrapolate else ""
        return f"DTQ({self.substeps} substeps, {np.shape(self.grid)[-1]} nodes{order})"

    def __repr__(self) -> str:
        grid = None if self.grid is None else describe(self.grid)
        rest = f"extrapolate={self.extrapolate}, power={self.power}"
        return f"DTQ(substeps={self.substeps}, grid={grid}, {rest})"

    @property
    def _substeps(self) -> int:
        assert self.substeps is not None
        return self.substeps

    @property
    def _finest_substeps(self) -> int:
        """The substeps of the finer of the two chains that extrapolation combines."""
        return self._substeps * (1 + self.extrapolate)

    @property
    def _is_euler(self) -> bool:
        return self.substeps == 1 and not self.extrapolate

    def _quadrature(self, pairs: Pairs) -> Quadrature:
        if self.grid is None:
            raise ValueError("Hidden points need a grid: give DTQ more than one of `substeps`.")
        lengths = pairs.dt.min()[None] if self._lengths is None else self._lengths
        numbers = len(self.grid) * (12 * len(self.grid) + 4 * len(pairs.dt)) * max(len(lengths), 1)
        check_memory(numbers, self.grid, f"A grid of {len(self.grid):,} nodes", "Use fewer.")
        nodes = Coordinate(self.power or 0.0).of(self.grid)
        rule = Quadrature(nodes, lengths, self._finest, self._stragglers, self._retries_in_logs)
        if self._doublings == 0:
            return rule
        typical = self._finest
        if typical is None:
            typical = jnp.nanmedian(
                jnp.where(pairs.observed | ~pairs.observed.any(), pairs.dt, jnp.nan)
            )
        return rule._replace(shared=SharedSteps(typical, self._substeps, self._doublings))

    def _problem(
        self, model: AbstractDiffusion, data: AbstractData
    ) -> tuple[EulerChain, Quadrature | None, Pairs]:
        """The arguments of the kernels. Euler's likelihood needs no quadrature."""
        coordinate = Coordinate(self.power or 0.0)
        pairs = pairs_of(data, coordinate)
        y = time_series(data).y.ravel()
        chain = EulerChain(model, coordinate, coordinate.of(y[jnp.argmax(~jnp.isnan(y))]))
        return chain, None if self._is_euler else self._quadrature(pairs), pairs

    def _laws(
        self, model: AbstractDiffusion, data: AbstractData, substeps: int, smooths: bool
    ) -> tuple[SubstepLaws, Evaluation]:
        """The filtered or smoothed law at every substep, and the log-likelihood."""
        chain, _, pairs = self._problem(model, data)
        rule, y = self._quadrature(pairs), time_series(data).y
        numbers = 6 * y.size * substeps * len(rule.nodes)
        check_memory(numbers, y, "The law of every substep", "Pass part of the data.")

        def one_unit(track: Track) -> tuple[SubstepLaws, Status]:
            laws = run_bridges(chain, rule, track, substeps, smooths)
            hidden = jnp.isnan(track.y[:, 0])
            gains = status_if(hidden & (laws.mass > 1 + 1e-3), StatusCode.GRID_TOO_COARSE)
            future = jnp.cumsum(~hidden[::-1])[::-1] == 0
            loses = status_if(future & (laws.mass < 1 - 1e-3), StatusCode.GRID_TOO_NARROW)
            return laws, first_failure(gains, loses)

        laws, statuses = each_track(one_unit, data)
        total = self.evaluate(model, data)
        return laws, total._replace(status=first_failure(total.status, overall(statuses, data)))


class _WithoutLogarithms(DTQ):
    """DTQ without its code for densities that underflow, which takes long to compile.

    Only an observation some twenty standard deviations away needs that. This method calls it
    impossible, and the whole of DTQ then does the work again.
    """

    _retries_in_logs: ClassVar[bool] = False

"""The multi-state model: a Markov chain in continuous time, seen at irregular visits."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxssm._core.simulation import Simulation
from jaxssm._core.states import States
from jaxssm._core.status import StatusCode
from jaxssm._data.series import Series
from jaxssm._parameters.fields import real
from jaxssm.extend import (
    AbstractConstraint,
    AbstractData,
    AbstractExpectation,
    AbstractMethod,
    Evaluation,
    Fault,
    Intensities,
    MarkovChain,
    SparseSimplex,
    Track,
    Visits,
    labels_of,
    readable,
    relabel,
    simulate_visits,
    status_if,
    time_series,
    with_values,
)

from ..forecasts import VisitForecast
from ..forward_backward import ForwardBackward
from ..protocol import AbstractDiscreteState, Chains, Context
from .effects import checked_inputs, in_order_of, observed_ranges, warn_if_far_from_zero
from .starting_values import random_normals
from .state_tables import (
    nested,
    nonzero_entries,
    read_misclassification,
    read_states,
)
from .visit_chains import Process, chains_of, memory_of, of_pairs, path_through_visits, with_memory
from .visit_expectation import VisitExpectation, expected_counts


class _OnAllowedJumps(AbstractConstraint):
    """The constraint on the effects, of which only those on an allowed jump are parameters."""

    allowed: tuple
    elementwise = True

    def requirements(self, value: Any) -> Iterator[tuple[str, Any]]:
        yield from super().requirements(value)
        allowed = np.array(self.allowed)[..., None]
        yield "zero where there is no jump", allowed | (readable(value)[0] == 0)

    def coordinates(self, free: Any, name: str) -> Any:
        return free & np.array(self.allowed)[..., None]


class MultiState(AbstractDiscreteState):
    """A Markov chain in continuous time whose state is seen only at visits, perhaps with error.

    The data are a `Panel` with `times`, whose `y` holds the state at each visit. The likelihood
    conditions on each unit's first state. The data's `inputs` x multiply the rate from i to j by
    exp(x · coef[i, j]), and hold from their row to the next. Zeros in `rates`, `misclassification`
    and `initial` stay zero. `fit` finds its own start, so any positive rates will do.

    Args:
        rates: the intensity matrix where the inputs are zero, shape (p, p), with a row for each
            state that is left. Its diagonal may be given as zeros. A table's labels name states.
        states: the whole number that stands for each state in `y`; by default 0, 1, .... A dict
            from names to those numbers also names the states.
        exact: the absorbing states whose entry is timed exactly, as a death usually is.
        misclassification: the probability that state i is read as j, shape (p, p). Its diagonal may
            be given as zeros. The first reading is taken as true, unless there is an `initial`.
        initial: the probability of each true state at the first visit, if the likelihood is not to
            condition on it. `fit` estimates it, unless it is `fixed`.
        coef: the effects on the log-rates, shape (p, p, k), or a dict with a matrix for each input.
            `fit` sizes it if it is left out.

    References:
        Kalbfleisch and Lawless (1985), "The analysis of panel data under a Markov assumption".

        Jackson, Sharples, Thompson, Duffy and Couto (2003), "Multistate Markov models for disease
        progression with classification error".

    Examples:
        >>> visits = ssm.Panel([[0, 0, 1], [0, 0, 0], [0, 1, 1]], times=[0.0, 1.0, 2.0])
        >>> fit = ssm.fit(ssm.MultiState([[0, 1], [0, 0]]), visits)
        >>> print(fit.names, f"{fit.model.transition_probabilities(1.0)[0, 1]:.3f}")
        ('rates[0,1]',) 0.400
    """

    states: tuple[int, ...] = eqx.field(static=True)
    exact: tuple[int, ...] = eqx.field(static=True)
    _names: tuple[str, ...] = eqx.field(static=True, repr=False)
    # Which entries of `rates`, `misclassification` and `initial` may be positive.
    _allowed: tuple[tuple, ...] = eqx.field(static=True, repr=False)
    rates: Float[Array, "p p"] = real()
    coef: Float[Array, "p p k"] | None = real()
    misclassification: Float[Array, "p p"] | None = real()
    initial: Float[Array, " p"] | None = real()

    _default_starts: ClassVar[int] = 4

    def __init__(
        self,
        rates: Any,
        *,
        states: Any = None,
        exact: Any = (),
        misclassification: Any = None,
        initial: Any = None,
        coef: Any = None,
    ) -> None:
        labels = read_states(states, rates)
        self.states, self._names = labels
        rates = labels.in_order(rates, "rates", 2)
        jumps = nonzero_entries(rates, "rates") & ~np.eye(len(rates), dtype=bool)
        self.rates = Intensities.checked(rates)
        exact = [exact] if isinstance(exact, str) or not np.iterable(exact) else exact
        timed = [labels.position(x, "exact") for x in exact]
        self.exact = Visits.checked_exact([self.states[i] for i in timed], self.states, jumps)
        readings = first = np.zeros(0, bool)
        if misclassification is not None:
            misclassification = labels.in_order(misclassification, "misclassification", 2)
            nonzero_entries(misclassification, "misclassification")
            misclassification = read_misclassification(misclassification, timed)
            readings = misclassification != 0
        if initial is not None:
            initial = labels.in_order(initial, "initial", 1)
            first = nonzero_entries(initial, "initial")
        self.misclassification, self.initial = misclassification, initial
        self._allowed = tuple(map(nested, (jumps, readings, first)))
        if isinstance(coef, Mapping):
            relabel(self, inputs=tuple(map(str, coef)))
            coef = {name: labels.in_order(x, f"coef[{name!r}]", 2) for name, x in coef.items()}
            coef = np.stack(list(coef.values()), axis=-1)
        if coef is not None:
            coef = labels.in_order(coef, "coef", 2).reshape(*rates.shape, -1)
        self.coef = coef

    def intensities(self, inputs: Any = None) -> Float[Array, "p p"]:
        """The intensity matrix for some values of the inputs.

        Args:
            inputs: a value for each, in their order or as a dict. A model with `coef` needs them.

        Returns:
            Shape (p, p).
        """
        if inputs is None and self.coef is not None:
            raise ValueError("The rates depend on the inputs, so give their values as `inputs=`.")
        if inputs is not None:
            inputs = in_order_of(labels_of(self).inputs, inputs).astype(self.rates.dtype)
        return self._generators(inputs)

    def transition_probabilities(self, horizon: Any, inputs: Any = None) -> Array:
        """The probability of being in state j at the time `horizon` after being in state i.

        `delta_method` gives intervals for them.

        Args:
            horizon: a time, or an array of them, which gives the leading axes.
            inputs: as for `intensities`.

        Returns:
            The matrices, of shape (*horizon.shape, p, p).
        """
        return Intensities.exponential(self.intensities(inputs), horizon)

    def sojourn_times(self, inputs: Any = None) -> Float[Array, " p"]:
        """The mean length of one stay in each state. `delta_method` gives intervals for them.

        Args:
            inputs: as for `intensities`.

        Returns:
            Shape (p,). It is infinite for an absorbing state.
        """
        leaving = -jnp.diagonal(self.intensities(inputs))
        return jnp.where(leaving > 0, 1 / jnp.where(leaving > 0, leaving, 1), jnp.inf)

    def default_method(self) -> AbstractMethod:
        return ForwardBackward()

    def guess(self, data: AbstractData) -> Self:
        """The rates if every change of state had been one jump at a visit, without effects."""
        rows, size = self._visits(data).at(None), len(self.states)
        before, after = (
            jax.nn.one_hot(x, size, dtype=rows.dt.dtype) for x in (rows.previous, rows.state)
        )
        counts = (before[:, :, None] * after[:, None]).sum(axis=0)
        times = (before * jnp.where(rows.state >= 0, rows.elapsed, 0)[:, None]).sum(axis=0)
        crude = jnp.maximum(counts, 0.5) / jnp.where(times > 0, times, times.sum())[:, None]
        model = self if self.coef is None else with_values(self, coef=jnp.zeros_like(self.coef))
        return model._with_rates(crude)

    def _propose_start(self, spread: Any, data: AbstractData, index: Int[Array, ""]) -> Self:
        start = self.guess(data)
        noise = random_normals(index - 1, self.rates.size, self.rates.dtype)
        start = start._with_rates(start.rates * jnp.exp(noise).reshape(self.rates.shape))
        if self.misclassification is not None:
            # A reading is taken to be mostly right, or the true states could swap their meanings.
            eye = jnp.eye(len(self.states), dtype=self.rates.dtype)
            start = with_values(start, misclassification=0.8 * eye + 0.2 * spread.misclassification)
        return start if self.initial is None else with_values(start, initial=spread.initial)

    def _with_rates(self, rates: Array) -> Self:
        rates = jnp.where(np.array(self._allowed[0]), rates, 0)
        return with_values(self, rates=Intensities.with_diagonal(rates))

    def draw_simulation(self, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
        if isinstance(design, int):
            design = Series(jnp.full(design, self.states[0], self.rates.dtype))
        visits, (first_key, path_key, reading_key) = self._visits(design), jax.random.split(key, 3)
        start = visits.start
        if self.initial is not None:
            logits = jnp.broadcast_to(jnp.log(self.initial), (*start.shape, len(self.states)))
            start = jax.random.categorical(first_key, logits)

        def record(path: Array) -> Array:
            if self.misclassification is not None:
                read = jax.random.categorical(reading_key, jnp.log(self.misclassification)[path])
                is_true = visits.first & (self.initial is None)
                path = jnp.where(is_true, path, read.astype(path.dtype))
            return self._state_values(path)

        generators, exact = (
            self._generators(visits.inputs),
            list(map(self.states.index, self.exact)),
        )
        path, data = simulate_visits(path_key, design, visits, start, generators, exact, record)
        status = status_if(~jnp.isfinite(generators).all(), StatusCode.OVERFLOW)
        return Simulation(jnp.where(visits.begun, self._state_values(path), -1), data, status)

    def _visits(self, data: AbstractData, ahead: int = 0) -> Visits:
        return Visits.of(data, self.states, self.exact, ahead)

    def _generators(self, inputs: Float[Array, "*rows k"] | None) -> Float[Array, "*rows p p"]:
        checked_inputs(self.coef, inputs, "coef", "inputs")
        rates = jnp.where(np.array(self._allowed[0]), self.rates, 0)
        if self.coef is not None and inputs is not None:
            effects = jnp.einsum("...k,ijk->...ij", inputs, self.coef, precision="highest")
            rates = jnp.broadcast_to(rates, effects.shape) * jnp.exp(effects)
        return jnp.asarray(Intensities.with_diagonal(rates))

    def _process(self, rows: Visits) -> Process:
        return Process(self._generators(rows.inputs), self.misclassification, self.initial)

    def _chains(self, data: AbstractData, context: Context) -> Chains:
        if context.origin is not None:
            data = with_memory(data, context.origin.state.memory, self.states)
        visits = self._visits(data, context.ahead)
        visits = visits.until_last() if context.for_likelihood else visits
        chains = chains_of(self._process(visits.at(context.cells)), visits, context.cells)
        return chains._replace(memory=memory_of(visits, data))

    def _is_plain(self) -> bool:
        """Whether the likelihood is a product over pairs of visits, with one intensity matrix."""
        return self.coef is None and self.misclassification is None and self.initial is None

    def _shorter_route(self, data: AbstractData, cells: PyTree) -> Evaluation | None:
        if not self._is_plain():
            return None
        visits = self._visits(data)
        return of_pairs(self._generators(visits.inputs), visits, cells, data)

    def _packed(self, data: AbstractData) -> AbstractData:
        return Visits.packed(data)

    def _cells(self, data: AbstractData) -> PyTree:
        return Visits.cells(data)

    def _expectation(
        self, data: AbstractData, evaluate: Callable[[Chains], Evaluation], parallel: bool | None
    ) -> AbstractExpectation:
        # The time after a unit's last visit is no part of the complete data.
        visits = self._visits(data).until_last()

        def log_likelihood(process: Process) -> tuple[Array, Evaluation]:
            if self._is_plain():
                total = of_pairs(process.generators, visits, None, data)
            else:
                total = evaluate(chains_of(process, visits, None))
            return total.log_likelihood, total

        process = self._process(rows := visits.at(None))
        slopes, total = jax.grad(log_likelihood, has_aux=True)(process)
        return VisitExpectation(
            total.log_likelihood, total.status, rows, expected_counts(process, slopes)
        )

    def _components(self, track: Track, chain: MarkovChain, filtered: Array) -> tuple[Array, ...]:
        if self.misclassification is not None:
            filtered = jnp.matmul(filtered, self.misclassification, precision="highest")
        values = jnp.broadcast_to(jnp.asarray(self.states, filtered.dtype), filtered.shape)
        return filtered, values[..., None], jnp.zeros_like(values)[..., None, None]

    def _forecast_type(self, data: AbstractData) -> type[States]:
        return VisitForecast

    def _decoded(self, chain: MarkovChain, seen: Array) -> Array:
        return path_through_visits(chain, seen)

    def _state_values(self, positions: Int[Array, "*shape"]) -> Any:
        return jnp.asarray(self.states, jnp.int32)[positions]

    def _redeclare(self, name: str, declaration: Any) -> Any:
        jumps, readings, first = self._allowed
        constraints = {
            "rates": Intensities(True, jumps),
            "coef": _OnAllowedJumps(jumps),
            "misclassification": SparseSimplex(readings),
            "initial": SparseSimplex(first),
        }
        return declaration._replace(constraint=constraints.get(name, declaration.constraint))

    def _sized_for(self, data: AbstractData) -> Self:
        inputs = time_series(data).inputs
        warn_if_far_from_zero(data, "inputs", "rates")
        if self.coef is not None or inputs is None:
            return self
        zeros = np.zeros((*self.rates.shape, inputs.shape[-1]), inputs.dtype)
        return eqx.tree_at(lambda model: model.coef, self, zeros, is_leaf=lambda x: x is None)

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        data = time_series(data)
        if data.state_inputs is not None:
            raise ValueError("MultiState would ignore `state_inputs`. Pass them as `inputs`.")
        if data.inputs is not None and data.inputs.ndim > data.y.ndim:
            raise ValueError("MultiState needs a row of `inputs` at each visit, not a matrix.")
        return Visits.faults(data, self.states)

    def _effect_ranges(self, data: AbstractData) -> dict[str, Array]:
        data = time_series(data)
        return {} if data.inputs is None else {"coef": observed_ranges(data.inputs, data.y)}

    def _entry_names(self) -> Any:
        names, inputs = self._names, labels_of(self).inputs
        square = {"rates": [names] * 2, "misclassification": [names] * 2}
        return square | {"initial": [names], "coef": [names, names, inputs]}

    def _axis_names(self, data: AbstractData) -> Any:
        return self._entry_names() | {"coef": [self._names, self._names, data.labels.inputs]}

    def _state_names(self) -> tuple[str, ...]:
        return self._names

    def _step_seconds(self, data: AbstractData) -> float:
        return (1e-8 if self._is_plain() else 5e-8) * len(self.states) ** 2

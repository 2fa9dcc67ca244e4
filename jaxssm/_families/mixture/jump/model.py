"""`JumpMixture`, a finite mixture of Markov jump processes (continuous-time Markov chains).

Equation numbers are those of Surya (2021), "Some results on maximum likelihood from incomplete
data". The complete log-density (24) is linear in `JumpPaths.statistics`. So one matrix product
gives it for all paths and regimes, and one product for each regime gives the E-step.
"""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from jaxssm._core.arguments import checked_data, checked_model
from jaxssm._core.capabilities import AbstractExpectation
from jaxssm._core.method import Evaluation
from jaxssm._core.simulation import Simulation
from jaxssm._core.status import Status, ok_status, status_if
from jaxssm._core.visits import Visits
from jaxssm._data.base import AbstractData, AbstractTimeSeries
from jaxssm._data.conversion import Values, as_float_array
from jaxssm._data.labels import Labels, attach, labels_of
from jaxssm._data.series import Panel
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import cast, common_dtype, is_traced, readable
from jaxssm._numerics.faults import Fault, check_count, check_key
from jaxssm._numerics.linalg import diagonal
from jaxssm._parameters.chain_constraints import Intensities
from jaxssm._parameters.fields import Declaration, real, simplex
from jaxssm._parameters.layout import AxisNames

from ..base import AbstractMixture
from ..protocol import marginalise
from ..statuses import UNVISITED_STATE
from . import at_visits
from .constraints import RegimeWeights
from .data import Cohort, JumpPaths, Path
from .expectation import expectation_from
from .labels import by_state
from .simulation import event_table, simulate_paths, start_paths
from .starting_values import best_of_restarts, pooled_parameters

_FOR_VISITS: dict[str, Any] = {"static": True, "repr": False, "metadata": {"added_in": 4}}


class JumpMixture(AbstractMixture):
    """Each path is a Markov jump process among p states, in one of M hidden regimes.

    A Markov jump process is also called a continuous-time Markov chain, or a multi-state model, and
    the regimes are latent classes. The likelihood conditions on the start state. `fit` uses `EM()`
    by default.

    The data are `JumpPaths`, which are timed exactly. Or they are a `Panel` whose `y` holds the
    state at each of some visits, as for `MultiState`, but without inputs or misclassification.

    Args:
        weights: the probability of each regime given the start state, shape (p, M); or (M,) if it
            is the same for all states.
        rates: an intensity matrix for each regime, shape (M, p, p), or (p, p) for a plain Markov
            jump process. The diagonal may be given as zeros. A rate of zero forbids that jump
            for good, and a row of zeros makes a state absorbing. A pandas table names the states.
        allowed: which jumps may happen, in place of the positive `rates`. Under a trace, where
            the rates cannot be read, all may unless this says otherwise.
        states: for visits, the whole number that stands for each state in `y`; by default from 0.
        exact: for visits, the absorbing states whose entry is timed exactly.

    References:
        Surya (2021), "Some results on maximum likelihood from incomplete data: finite sample
        properties and improved M-estimator for resampling".

    Examples:
        >>> model = ssm.JumpMixture([1.0], [[0.0, 0.5], [0.0, 0.0]])
        >>> paths = ssm.JumpPaths.from_events([1, 1, 2, 2], [0, 3, 0, 5], [0, 1, 0, 0])
        >>> print(ssm.fit(model, paths).estimates)
        [0.125]
    """

    allowed: tuple = eqx.field(static=True, repr=False)
    weights: Float[Array, "*p M"] = simplex()
    rates: Float[Array, "M p p"] = real()
    states: tuple[int, ...] | None = eqx.field(default=None, **_FOR_VISITS)
    exact: tuple[int, ...] = eqx.field(default=(), **_FOR_VISITS)

    _prefers_em: ClassVar[bool] = True

    def __init__(
        self,
        weights: Values,
        rates: Values,
        *,
        allowed: Values = None,
        states: Sequence[int] | None = None,
        exact: Sequence[int] = (),
    ) -> None:
        weights, given, names = by_state(weights, rates)
        self.states = None if states is None else Visits.checked_states(states)
        if self.states is not None and names not in (None, self.states):
            raise ValueError(f"`states` is {self.states}, but `rates` has the labels {names}.")
        attach(self, Labels(states=names or self.states))
        rates = readable(given)[0][None] if given.ndim == 2 else readable(given)[0]
        if rates.ndim != 3 or rates.shape[1] != rates.shape[2] or rates.size == 0:
            raise ValueError(f"`rates` must have shape (M, p, p), but has shape {given.shape}.")
        regimes, size, _ = rates.shape
        if weights.shape not in ((size, regimes), (regimes,)):
            raise ValueError(
                f"`weights` has shape {weights.shape}, but {size} states and {regimes} regime(s) "
                f"need {(size, regimes)} or {(regimes,)}."
            )
        full = Intensities.checked(rates)
        if allowed is None:
            allowed = True if is_traced(rates) else rates != 0
        mask = np.broadcast_to(allowed, rates.shape).astype(bool) & ~np.eye(size, dtype=bool)
        self.allowed = tuple(tuple(map(tuple, matrix)) for matrix in mask.tolist())
        self.weights, self.rates = weights, as_float_array(full, "rates")
        self.exact = Visits.checked_exact(exact, self._values(), mask.any(axis=0))

    @classmethod
    def from_data(
        cls,
        paths: JumpPaths | Panel,
        regimes: int = 1,
        *,
        key: PRNGKeyArray | None = None,
        starts: int = 20,
        allowed: Values = None,
        states: Sequence[int] | None = None,
        exact: Sequence[int] = (),
    ) -> "JumpMixture":
        """Starting values for `fit`: the best of several random starts, after some steps of EM.

        The regimes are in the order of `ordered`. They share one row of weights if no path starts
        in some state that can be left.

        Args:
            paths: the data.
            regimes: the number of regimes.
            key: a JAX random key, needed for more than one regime.
            starts: how many random starts to compare.
            allowed: which jumps may happen; by default, those that the paths make. For visits that
                is every change from one visit to the next, so it is better to say.
            states: for visits, as in the constructor; by default, the values that occur.
            exact: for visits, as in the constructor.

        Returns:
            The `JumpMixture` with the highest likelihood.
        """
        if not isinstance(paths, JumpPaths | Panel) or is_traced(paths):
            raise TypeError(
                "`paths` must be JumpPaths or a Panel, outside a trace: they decide the allowed "
                "jumps."
            )
        regimes, starts = check_count("regimes", regimes), check_count("starts", starts)
        if isinstance(crude := paths, Panel):
            y = np.asarray(crude.y)
            states = Visits.checked_states(np.unique(y[~np.isnan(y)]) if states is None else states)
            crude = at_visits.as_if_exact(Visits.packed(crude), states)
        model = JumpMixture(*pooled_parameters(crude, regimes, allowed), states=states, exact=exact)
        data = checked_data(model, paths, pack=True)
        if regimes > 1:
            check_key(key)
            best, log_likelihood = best_of_restarts(model, data, key, starts)
            if not np.isfinite(log_likelihood):
                raise ValueError("Some path makes jumps that `allowed` forbids in every regime.")
            model = best.ordered()
        return attach(model, data.labels.columns())

    def ordered(self) -> Self:
        """The same model with its regimes from slowest to fastest, by the sum of their rates.

        The likelihood does not depend on the order of the regimes (label switching), so put two
        fits in this order before you compare them.

        Returns:
            A `JumpMixture` with the same likelihood.
        """
        rates, allowed = Intensities.with_diagonal(self.rates), np.array(self.allowed)
        order = jnp.argsort(-diagonal(rates).sum(axis=-1))
        if (allowed != allowed[0]).any():
            if is_traced(order):
                raise TypeError(
                    "Regimes that allow different jumps cannot be ordered under a trace."
                )
            allowed = allowed[np.asarray(order)]
        visits = {name: x for name in ("states", "exact") if (x := getattr(self, name))}
        model = type(self)(self.weights[..., order], rates[order], allowed=allowed, **visits)
        return attach(model, labels_of(self))

    def transition_probabilities(
        self, horizon: Values, *, by_regime: bool = False
    ) -> Float[Array, "*horizons p p"]:
        """The probability of being in state j after `horizon`, for a path that starts in state i.

        Args:
            horizon: a time, or an array of them, which gives the leading axes.
            by_regime: whether to give each regime's matrix, shape (..., M, p, p), in place of
                their mixture.

        Returns:
            The matrices, of shape (*horizon.shape, p, p), with a row for each start state.

        Examples:
            >>> model = ssm.JumpMixture([1.0], [[0.0, 0.5], [0.0, 0.0]])
            >>> print(f"{model.transition_probabilities(2.0)[0, 0]:.4f}")
            0.3679
        """
        rates = Intensities.with_diagonal(self.rates)
        matrices = jnp.stack([Intensities.exponential(x, horizon) for x in rates], axis=-3)
        if by_regime:
            return matrices
        return jnp.einsum(
            "im,...mij->...ij", self.weights_by_start(), matrices, precision="highest"
        )

    def simulate_events(
        self, key: PRNGKeyArray, design: Cohort | JumpPaths
    ) -> dict[str, np.ndarray]:
        """The paths that `simulate` draws from this key, as columns for `JumpPaths.from_events`.

        The number of rows is random, so this cannot be traced.

        Args:
            key: a JAX random key.
            design: a `Cohort`, or paths whose start states and lengths of follow-up to imitate.

        Returns:
            The columns `unit`, `time` and `state`, with a row for each start, each jump and each
                horizon, sorted by unit and time.
        """
        if is_traced((self, key, design)):
            raise TypeError(
                "`simulate_events` cannot be traced. `simulate` can, and draws the same."
            )
        model = checked_model(self)
        data = checked_data(model, design)
        check_key(key)
        model, plain = cast((model, data), common_dtype((model, data)))
        start = start_paths(model.weights_by_start(), model.rates, model.allowed, key, plain)
        return event_table(*start, data.labels)

    def weights_by_start(self) -> Float[Array, "p M"]:
        """The probability of each regime given the start state."""
        return jnp.broadcast_to(self.weights, self.rates.shape[1::-1])

    def complete_log_density(self, unit: Path) -> Float[Array, " M"]:
        return self._log_densities(JumpPaths(*(x[None] for x in unit)))[:, 0]

    def _log_densities(self, data: AbstractData) -> Float[Array, "M n"]:
        if (visits := self._visits(data)) is not None:
            return at_visits.log_densities(self.weights_by_start(), self._generators(), visits)
        natural, zero = self.natural_parameters()
        # A finite stand-in for log 0, which gives nothing when it multiplies a count of zero.
        log_zero = -(float(jnp.finfo(natural.dtype).max) ** 0.75)
        log_densities = _contract(jnp.where(zero, log_zero, natural), data)
        return jnp.where(log_densities < log_zero * 1e-3, -jnp.inf, log_densities)

    def _unit_log_likelihoods(self, data: AbstractData) -> Float[Array, " n"]:
        terms = super()._unit_log_likelihoods(data)
        if isinstance(data, AbstractTimeSeries):
            return terms
        free = np.pad(self.allowed, [(0, 0), (1, 0), (0, 0)], constant_values=True)
        on_boundary = jnp.any(self.natural_parameters()[1] & free)
        vanishing = jax.checkpoint(JumpMixture._vanishing_terms)
        return terms + loops.cond(
            on_boundary, lambda: vanishing(self, data), lambda: jnp.zeros_like(terms)
        )

    def _vanishing_terms(self, data: AbstractData) -> Float[Array, " n"]:
        """What is added to each path's log-likelihood by the regimes that rule the path out.

        A regime rules a path out if the path needs one of its rates or weights that is zero. The
        value added is zero. But if only one or two such factors are needed, the first two
        derivatives are not, and an estimate on the boundary depends on them.
        """
        natural, zero = self.natural_parameters()
        small = jnp.where(zero, self._table(), 0)
        rest, count, total, squares = (_contract(x, data) for x in (natural, zero, small, small**2))
        product = jnp.where(count == 1, total, jnp.where(count == 2, (total**2 - squares) / 2, 0))
        relative = rest - marginalise(jnp.where(count == 0, rest, -jnp.inf))[0][None]
        ceiling = np.log(jnp.finfo(rest.dtype).max) / 4
        return jnp.log1p(jnp.sum(product * jnp.exp(jnp.minimum(relative, float(ceiling))), axis=0))

    def natural_parameters(self) -> tuple[Float[Array, "M rows p"], Array]:
        """The coefficients of `JumpPaths.statistics` in (24), and which of them would be log 0."""
        table = self._table()
        linear = np.eye(*table.shape[1:], k=-1, dtype=bool)[None]
        zero = (table == 0) & ~linear
        return jnp.where(linear, table, jnp.log(jnp.where(zero | linear, 1, table))), zero

    def _table(self) -> Float[Array, "M rows p"]:
        """Each regime's weights above its intensity matrix, in the layout of the statistics."""
        return jnp.concatenate([self.weights_by_start().T[:, None], self._generators()], axis=1)

    def _generators(self) -> Float[Array, "M p p"]:
        return Intensities.with_diagonal(jnp.where(np.array(self.allowed), self.rates, 0))

    def _values(self) -> tuple[int, ...]:
        """What stands for each state in the `y` of visits."""
        return self.states or tuple(range(len(self.allowed[0])))

    def _visits(self, data: AbstractData) -> Visits | None:
        """The data as visits, or `None` if they are paths."""
        is_panel = isinstance(data, AbstractTimeSeries)
        return Visits.of(data, self._values(), self.exact) if is_panel else None

    def _packed(self, data: AbstractData) -> AbstractData:
        return Visits.packed(data)

    def _conditioned(self, data: AbstractData) -> Any:
        visits = self._visits(data)
        return 0 if visits is None else visits.first.sum(dtype=jnp.int32)

    def _expectation(
        self, data: AbstractData, memberships: Float[Array, "M n"], total: Evaluation
    ) -> AbstractExpectation:
        if (visits := self._visits(data)) is not None:
            totals = at_visits.expected_statistics(self._generators(), visits, memberships)
            return expectation_from(total, totals)
        # Regime by regime: for one product, XLA would transpose the statistics at every step.
        totals = [jnp.matmul(_statistics(data), row, precision="highest") for row in memberships]
        return expectation_from(total, jnp.stack(totals))

    def _class_log_densities(self, data: AbstractData) -> Float[Array, "M n"]:
        equal = eqx.tree_at(lambda model: model.weights, self, jnp.ones_like(self.weights))
        return equal._log_densities(data)

    def _identification_status(self, data: AbstractData) -> Status:
        if isinstance(data, AbstractTimeSeries):
            # A state that no visit found may still have been passed through.
            return ok_status()
        visited = diagonal(_statistics(data)[1:].sum(axis=-1)) > 0
        return status_if((~visited & self.transient()).any(), UNVISITED_STATE)

    def transient(self) -> np.ndarray:
        """Which states can be left, in some regime."""
        return np.any(self.allowed, axis=(0, 2))

    def _redeclare(self, name: str, declaration: Declaration) -> Declaration:
        if name == "rates":
            return Declaration(Intensities(closed=True, allowed=self.allowed))
        by_start = np.ndim(self.weights) == 2
        return Declaration(RegimeWeights(tuple(self.transient()))) if by_start else declaration

    def _data_faults(self, data: AbstractData) -> Iterator[Fault]:
        states = self.rates.shape[-1]
        if isinstance(data, Cohort):
            if data.start is not None:
                start, _ = readable(data.start)
                wrong = start >= states if start.ndim == 0 else start.shape != (states,)
                yield Fault(wrong, lambda: f"`start` does not suit a model of {states} states.")
        elif isinstance(data, AbstractTimeSeries):
            if data.y.ndim != 3 or data.inputs is not None or data.state_inputs is not None:
                raise TypeError("JumpMixture needs JumpPaths, or a Panel of visits without inputs.")
            if (named := labels_of(self).states) not in (None, self._values()):
                raise ValueError(
                    f"For visits, give `states=`: the number in `y` for each of {named}."
                )
            yield from Visits.faults(data, self._values())
        elif _statistics(data).shape[1] != states:
            raise ValueError(
                f"The model has {states} states, but the paths have {_statistics(data).shape[1]}: "
                f"{data.labels.states or 'unnamed'}. If some are never visited, list them all in "
                "`JumpPaths.from_events(..., states=)`."
            )

    def _axis_names(self, data: AbstractData) -> AxisNames:
        states = data.labels.states or self.states
        return {"rates": [None, states, states], "weights": [states, None][-self.weights.ndim :]}

    def draw_simulation(self, key: PRNGKeyArray, design: int | AbstractData) -> Simulation:
        if isinstance(design, AbstractTimeSeries):
            parameters = (self.weights_by_start(), self._generators(), self._values(), self.exact)
            return at_visits.simulate(*parameters, key, design)
        start = start_paths(self.weights_by_start(), self.rates, self.allowed, key, design)
        return simulate_paths(*start)


def _statistics(data: AbstractData) -> Float[Array, "rows p n"]:
    if not isinstance(data, JumpPaths):
        raise TypeError(f"JumpMixture needs JumpPaths or a Panel, not a {type(data).__name__}.")
    return data.statistics


def _contract(tables: Shaped[Array, "*M rows p"], data: AbstractData) -> Float[Array, "*M n"]:
    """For each path, the sum of its statistics times the entries of each table."""
    rows = _statistics(data)
    return jnp.einsum("...ij,ijn->...n", tables.astype(rows.dtype), rows, precision="highest")

"""`MarkovChain`: a hidden chain as arrays, with its filter, smoother, draws and Viterbi path."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from . import loops
from .forward_backward import Forward, backward, forward, forward_in_parallel, sample_backward
from .linalg import vecmat
from .one_scale import Likelihood, likelihood_on_one_scale
from .plan import branch, on_cpu
from .platform import anywhere, check_memory
from .scaled import Scaled

# With more states than this, a step first tries an ordinary product with the transition matrix.
_FEW_STATES = 8
# An accelerator takes the associative form for few states and at least this many steps.
_MANY_STEPS = 256


class MarkovChain(NamedTuple):
    """A hidden Markov chain on K states, and the log-densities of one series of observations.

    Its recursions are exact with probabilities of zero and with far outliers, and so are their
    derivatives.

    An observation may depend on the p states before its own too. The recursions then run over the
    n = K^(p + 1) joint states, in which the latest state varies slowest, at a cost of K n a step.
    States from before the first step are equally probable.

    Attributes:
        initial: the probability of each state at the first step, shape (K,).
        transitions: the probability of going from i to j, shape (K, K). Or a matrix for the move
            into each step, shape (T, K, K), of which the first is not used.
        log_emissions: the log-density of each observation in each state, and zero in a gap, shape
            (T, K). With lags it has one more axis for each earlier state, the latest first.

    References:
        Rabiner (1989), "A tutorial on hidden Markov models and selected applications in speech
        recognition".

    Examples:
        >>> half = jax.numpy.full((2, 2), 0.5)
        >>> chain = ssm.extend.MarkovChain(half[0], half, jax.numpy.log(jax.numpy.eye(2)))
        >>> chain.most_likely_path().tolist(), f"{chain.filter().log_likelihood:.4f}"
        ([0, 1], '-1.3863')
    """

    initial: Float[Array, " K"]
    transitions: Float[Array, "*T K K"]
    log_emissions: Float[Array, "T K *lags"]

    def filter(self, parallel: bool | None = None) -> Forward:
        """The forward pass.

        Args:
            parallel: whether to use an associative scan. By default an accelerator does, for a long
                series with few states.

        Returns:
            The `log_likelihood` and its T `terms`, and the `filtered` and the `predicted` weights
            of the joint states, of shape (T, n). Both have a `log()`, and `filtered.shares()` gives
            probabilities.
        """
        logs, states = self._flat_emissions(), len(self.initial)
        steps, size = logs.shape
        if parallel is None:
            parallel = not on_cpu() and size <= _FEW_STATES and steps >= _MANY_STEPS
        self._check_memory(size**2 if parallel else 1)
        move = self._move if size > states or size <= _FEW_STATES else self._move_among_many

        def predict(weights: Scaled, step: Any) -> tuple[Scaled, None]:
            return move(weights, self._matrix(step)), None

        run = forward_in_parallel if parallel else forward
        return run(self._joint_initial(), predict, logs, self._steps())

    def likelihood(self, parallel: bool | None = None, *, retry: bool = True) -> Likelihood:
        """The log-likelihood alone. A CPU first tries one scale for all states, which is quicker.

        Args:
            parallel: as for `filter`.
            retry: whether to run `filter` if that fails, as it does when the data are impossible,
                or come to favour a state that has underflowed. Without it there is less to compile.

        Returns:
            The `log_likelihood` and its T `terms`. They mean nothing unless `is_exact` is true, as
            it always is with `retry`.
        """

        def by_filter(chain: MarkovChain) -> Likelihood:
            found = chain.filter(parallel)
            return Likelihood(found.terms, found.log_likelihood, jnp.array(True))

        if parallel or not on_cpu():
            return by_filter(self)
        self._check_memory(1)
        initial, logs = self._joint_initial(), self._flat_emissions()
        quick = likelihood_on_one_scale(initial, self._move_plainly, logs, self._steps())
        if not retry:
            return quick
        chain, quick = loops.alike((self, quick))
        slow = jax.checkpoint(by_filter)
        return loops.cond(anywhere(~quick.is_exact), lambda: slow(chain), lambda: quick)

    def smooth(self, parallel: bool | None = None) -> tuple[Forward, "MarkovChain"]:
        """The forward pass and the backward pass.

        Args:
            parallel: as for `filter`.

        Returns:
            The result of `filter`, and a chain of the same shapes that holds expectations given all
            the data: the law of the first state, the number of transitions of each kind, and in
            `log_emissions` the smoothed probabilities. They are what an E-step needs.
        """
        found, slopes = backward(lambda chain: chain.filter(parallel), self)
        first, moves = self.initial * slopes.initial, self.transitions * slopes.transitions
        return found, MarkovChain(first, moves, slopes.log_emissions)

    def sample(self, filtered: Forward, key: PRNGKeyArray, draws: int) -> Int[Array, "T draws"]:
        """Draw paths given all the data.

        Args:
            filtered: the result of `filter`.
            key: a JAX random key.
            draws: how many paths to draw.

        Returns:
            The state of each path at each step, shape (T, draws).
        """
        states, histories = len(self.initial), self._histories()

        def log_arrival(step: Any, later: Int[Array, " draws"]) -> Float[Array, "draws n"]:
            arrivals = self._log_arrivals(step)[later]
            leads_there = (
                jnp.arange(histories, dtype=later.dtype)[None] == later[:, None] % histories
            )
            logs = jnp.where(leads_there[:, :, None], arrivals[:, None], -jnp.inf)
            return logs.reshape(draws, histories * states)

        paths = sample_backward(filtered.filtered, log_arrival, self._steps(), key, draws)
        return paths // histories

    def most_likely_path(self, observed: Bool[Array, " T"] | None = None) -> Int[Array, " T"]:
        """The path with the highest probability given all the data, by Viterbi's algorithm.

        Args:
            observed: which steps have data. Those after the last of them then change nothing before
                it, and take the most probable next state.

        Returns:
            The state at each step, shape (T,).
        """
        logs, states, histories = self._flat_emissions(), len(self.initial), self._histories()
        joint = jnp.arange(logs.shape[1], dtype=jnp.int32)
        index = jnp.arange(len(logs), dtype=jnp.int32)
        last = len(logs) if observed is None else index.max(where=observed, initial=0)

        def advance(best: Array, item: tuple) -> tuple[Array, Array]:
            emission, step, is_past_end = item
            best = jnp.where(is_past_end & (joint != _argmax(best)), -jnp.inf, best - best.max())
            routes = jnp.tile(best.reshape(-1, states), (states, 1)) + self._log_arrivals(step)
            return routes.max(axis=1) + emission, joint % histories * states + _argmax(routes)

        def retrace(later: Array, sources: Array) -> tuple[Array, Array]:
            return sources[later], later

        # Taking the peak off first keeps a far outlier from rounding the other terms away.
        logs = logs - logs.max(axis=1, keepdims=True)
        items = jax.tree.map(lambda x: x[1:], (logs, self._steps(), index > last))
        best, sources = loops.scan(advance, jnp.log(self._joint_initial()) + logs[0], items)
        first, rest = loops.scan(retrace, _argmax(best), sources, reverse=True)
        return jnp.concatenate([first[None], rest]) // histories

    def _check_memory(self, copies: int) -> None:
        logs = self._flat_emissions()
        request = f"A chain of {logs.shape[1]:,} states and {len(logs):,} steps"
        check_memory(8.0 * logs.size * copies, logs, request, "Use fewer.")

    def _steps(self) -> Float[Array, "T K K"] | None:
        """The matrices that a scan runs over, unless they are all one."""
        return self.transitions if self.transitions.ndim == 3 else None

    def _matrix(self, step: Float[Array, "K K"] | None) -> Float[Array, "K K"]:
        """The transition matrix for one item of `_steps`."""
        return self.transitions if step is None else step

    def _histories(self) -> int:
        """How many joint states share one latest state."""
        return math.prod(self.log_emissions.shape[2:])

    def _flat_emissions(self) -> Float[Array, "T n"]:
        return self.log_emissions.reshape(len(self.log_emissions), -1)

    def _joint_initial(self) -> Float[Array, " n"]:
        return jnp.repeat(self.initial, self._histories()) / self._histories()

    def _arrivals(self, matrix: Float[Array, "K K"]) -> Float[Array, "K histories K"]:
        """For each joint state, the entries of `matrix` for the K that lead to it.

        Those K differ only in their earliest state, which the move forgets.
        """
        states, histories = len(self.initial), self._histories()
        if histories == 1:
            return matrix.T[:, None]
        by_history = jnp.repeat(matrix.T, histories // states, axis=1)
        return jnp.broadcast_to(by_history[:, :, None], (states, histories, states))

    def _log_arrivals(self, step: Float[Array, "K K"] | None) -> Float[Array, "n K"]:
        matrix = self._matrix(step)
        return self._arrivals(jnp.log(matrix)).reshape(-1, len(matrix))

    def _move(self, weights: Scaled, matrix: Float[Array, "K K"]) -> Scaled:
        if self._histories() == 1:
            return jax.tree.map(lambda x: x[:, None], weights).times(Scaled.of(matrix)).sum(0)
        # The sum over the earliest state comes first, since the next state does not depend on it.
        kept = jax.tree.map(lambda x: x.reshape(1, -1, len(matrix)), weights).sum(2)
        return jax.tree.map(jnp.ravel, kept.times(Scaled.of(self._arrivals(matrix)[..., 0])))

    def _move_plainly(self, weights: Float[Array, " n"], step: Any) -> Float[Array, " n"]:
        """`_move` in ordinary numbers."""
        matrix = self._matrix(step)
        if self._histories() == 1:
            return vecmat(weights, matrix)
        kept = weights.reshape(1, -1, len(matrix)).sum(2)
        return jnp.ravel(kept * self._arrivals(matrix)[..., 0])

    def _move_among_many(self, weights: Scaled, matrix: Float[Array, "K K"]) -> Scaled:
        """`_move` by an ordinary product, wherever what underflows in it is negligible."""
        quick = vecmat(weights.plain(), matrix)
        is_safe = quick.min() > float(jnp.finfo(quick.dtype).tiny) ** 0.5
        exact = jax.checkpoint(lambda *given: self._move(*given))
        return branch(is_safe, lambda: Scaled.of(quick), lambda: exact(weights, matrix))


def _argmax(values: Array) -> Int[Array, "..."]:
    return jnp.argmax(values, axis=-1).astype(jnp.int32)

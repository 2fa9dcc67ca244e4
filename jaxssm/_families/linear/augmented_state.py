"""Regression effects by state augmentation, after Qian (2025).

The coefficients join the state with a prior, and Bayes' rule then removes the effect of that prior.
The numbers of equations are the paper's. This is not de Jong's augmented filter for a diffuse
start, which is in `kernels/diffuse_augmented.py`.
"""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from jaxssm._core.capabilities import AbstractPadding, AbstractProfiling
from jaxssm._core.distributions import LOG_2PI, Gaussian, finite_or_impossible, log_density
from jaxssm._core.evaluate import impossible_unless
from jaxssm._core.initial import Blocks, Diffuse
from jaxssm._core.method import AbstractMethod, Evaluation, cannot
from jaxssm._core.states import States
from jaxssm._core.status import StatusCode, first_failure, status_if
from jaxssm._core.steps import Origin, Track, each_track, is_panel, tracks
from jaxssm._data.base import AbstractData
from jaxssm._numerics import loops
from jaxssm._numerics.least_squares import Concentration
from jaxssm._numerics.linalg import (
    diagonal,
    matmul,
    matvec,
    outer,
    reciprocal_or_zero,
    rounding,
    vecmat,
)
from jaxssm._numerics.platform import eigh
from jaxssm._parameters.layout import Layout, layout_of

from .kalman import Kalman
from .kernels.diffuse_augmented import AugmentedBelief, DiffusePosterior
from .kernels.diffuse_exact_initial import triangular_spread
from .kernels.filter import Likelihood, likelihood_terms, run_filter
from .kernels.initial import Belief, given_belief, join
from .kernels.system import Effects, System, outgoing
from .problem import Problem, build_problem
from .protocol import AbstractLinearModel, AbstractRegression

# The error in a log-likelihood above which the status says that precision was lost.
_TOLERATED_ERROR = 1e-3


class AugmentedState(AbstractProfiling, AbstractPadding):
    """Estimate the coefficients of a `Regression` by adding them to the state.

    With `exact=True` this is Proposition 1 of Qian (2025): equations (4)-(5) for a Gaussian prior
    and (6)-(7) for a diffuse one. It gives the same likelihood and fit as `Kalman()` whatever the
    prior, but costs more and loses digits when the prior is very tight or very wide. So the
    paper's equations give the coefficients and the likelihood, and `Kalman()` its derivatives.

    With `exact=False` it is the customary state estimator (2)-(3). The likelihood then has the
    coefficients, and any fixed effects, integrated out. `fit` reports the posterior mean and
    standard deviation of the coefficients, which are not the maximum likelihood estimates.

    `filter` and `smooth` return the states of one series followed by the coefficients.

    Args:
        prior: `Gaussian(mean, cov)`, `Diffuse()` or `Blocks` of them, for the entries of `coef`
            followed by those of `state_coef`.
        exact: whether to remove the effect of the prior.

    References:
        Qian (2025), "Maximum likelihood estimation of regression effects in state space models".

    Examples:
        >>> data = ssm.Series([1.0, 3.0, 2.0, 5.0], inputs=[0.0, 1.0, 0.0, 2.0])
        >>> model = ssm.Regression(ssm.LocalLevel(), coef=[1.5])
        >>> method = ssm.AugmentedState(ssm.Gaussian(0.0, 0.01))
        >>> paper = ssm.log_likelihood(model, data, method=method)
        >>> bool(abs(paper - ssm.log_likelihood(model, data)) < 1e-10)
        True
    """

    prior: Gaussian | Diffuse | Blocks
    exact: bool = eqx.field(default=True, static=True, converter=bool)

    model_type: ClassVar[type] = AbstractRegression
    model_description: ClassVar[str] = "a Regression"
    alternative: ClassVar[str] = "Pass the fitted model with the default method."
    padded_verbs: ClassVar[tuple[str, ...]] = ("evaluate", "filter", "smooth")

    def __check_init__(self) -> None:
        laws = self.prior.laws if isinstance(self.prior, Blocks) else (self.prior,)
        if not all(isinstance(law, Gaussian | Diffuse) for law in laws):
            raise TypeError(
                f"`prior` must be Gaussian(mean, cov) or Diffuse(), but is {self.prior!r}."
            )

    def evaluate(self, model: AbstractRegression, data: AbstractData) -> Evaluation:
        problem = _build_problem(model, data, needs_values=self.exact)
        filtered = self._filter_coefficients(problem)
        log_marginal, conditional, plain = self._by_bayes_rule(problem, *filtered)
        slack = _TOLERATED_ERROR + rounding(conditional) * jnp.abs(plain.log_likelihood)
        agrees = jnp.abs(conditional - plain.log_likelihood) <= slack
        status = first_failure(plain.status, status_if(~agrees, StatusCode.LOST_PRECISION))
        value = finite_or_impossible(conditional if self.exact else log_marginal)
        value, terms = impossible_unless(problem.status, value), plain.terms if self.exact else None
        return plain._replace(log_likelihood=value, status=status, terms=terms)

    def _by_bayes_rule(
        self, problem: Problem, prior: Belief, posterior: Belief, log_marginal: Scalar
    ) -> tuple[Scalar, Scalar, Evaluation]:
        """log p(Y | θ), log p(Y | β, θ) = log p(Y | θ) p(β | Y, θ) / p(β), and that by `Kalman`.

        `Kalman` finds the same number without cancellation, so the difference shows lost digits.
        """
        model, data, layout = problem.model, problem.data, _coefficients(problem.model)
        point = layout.values(model) if self.exact else posterior.mean
        after, before = _density(posterior, point), _density(prior, point)
        correction = each_track(lambda x: model._profile_correction(x.y), data, batched=True)
        plain = Kalman().evaluate(layout.assign(model, point), data)
        log_marginal += jnp.asarray(plain.conditioned, point.dtype) * LOG_2PI / 2
        return log_marginal, log_marginal + after.value - before.value + jnp.sum(correction), plain

    def filter(
        self, model: AbstractRegression, data: AbstractData, origin: Origin | None
    ) -> States:
        if origin is not None:
            raise cannot(self, "continue a filter")
        return self._states(Kalman().filtered, model, data)

    def smooth(self, model: AbstractRegression, data: AbstractData) -> States:
        return self._states(Kalman().smoothed, model, data)

    def concentrated(self, model: AbstractRegression) -> tuple[str, ...]:
        return model._coefficient_fields()

    def concentrate(
        self, model: AbstractRegression, data: AbstractData, layout: Layout
    ) -> Concentration:
        problem = _build_problem(model, data, needs_values=True)
        everything = _coefficients(model)
        if not self.exact and layout.size < everything.size:
            raise ValueError(
                "With exact=False the coefficients are states, so `fixed` cannot hold them. "
                "Subtract the known effect from `y` instead."
            )
        prior, posterior, log_marginal = self._filter_coefficients(problem)
        centre = layout.values(everything.assign(model, posterior.mean))

        def quadratic(belief: Belief) -> tuple[Float[Array, "k k"], Float[Array, " k"]]:
            """The precision of a law in the free coefficients, and its score at `centre`."""

            def residuals(free: Array) -> tuple[Array, Array]:
                point = everything.values(layout.assign(model, free))
                standard = _density(belief, point).residuals
                return standard, standard

            columns, at_centre = jax.jacfwd(residuals, has_aux=True)(centre)
            return matmul(columns.T, columns), -vecmat(at_centre, columns)

        precision, score = quadratic(posterior)
        if not self.exact:
            # A wide prior makes the likelihood noisy, and a search must not take that for a fall.
            _, conditional, plain = self._by_bayes_rule(problem, prior, posterior, log_marginal)
            noise = jnp.fmin(30 * jnp.abs(conditional - plain.log_likelihood), _TOLERATED_ERROR)
            magnitude = noise / rounding(noise)
            return Concentration(centre, diagonal(precision) == 0, precision, magnitude=magnitude)
        prior_precision, prior_score = quadratic(prior)
        information = precision - prior_precision
        step, aliased = _solve(information, score - prior_score, diagonal(precision))
        return Concentration(centre + step, aliased, information)

    def maximises_likelihood(self) -> bool:
        return self.exact

    def step_seconds(self, model: AbstractRegression, data: AbstractData) -> float | None:
        inputs = sum(data.width(role) or 0 for role in ("inputs", "state_inputs"))
        plain = Kalman().step_seconds(model, data)
        return None if plain is None else 2 * plain + 1e-9 * (model._sizes()[0] + inputs) ** 3

    def _for_derivatives(self) -> AbstractMethod:
        return Kalman() if self.exact else self

    def title(self) -> str:
        return "AugmentedState" if self.exact else "AugmentedState(exact=False)"

    def _prior(self, problem: Problem) -> Belief:
        size = _coefficients(problem.model).size
        return given_belief(self.prior, size, problem.data.y.dtype, "prior")

    def _filter_coefficients(self, problem: Problem) -> tuple[Belief, Belief, Scalar]:
        """The prior of the coefficients, their posterior N(μ, Ω), and log p(Y | θ) (section 2).

        The units are filtered in turn: the coefficients carry over, and the other states restart.
        """
        prior, d = self._prior(problem), len(problem.start.mean)
        if prior.spread.size > 0:
            prior = prior._replace(spread=triangular_spread(prior.spread))

        def one_unit(belief: Belief, track: Track) -> tuple[Belief, Scalar]:
            system = _augment(problem, track)
            start = AugmentedBelief.of(join(problem.start, belief)).with_added_variance(system)
            record = run_filter(system, start.given, track.y)
            posterior = DiffusePosterior(system, start, track.y, record.terms)
            last = posterior.collapsed(jax.tree.map(lambda x: x[-1], record.filtered))
            spread = triangular_spread(last.spread[d:]) if belief.spread.size > 0 else belief.spread
            return Belief(last.mean[d:], last.cov[d:, d:], spread), posterior.likelihood().value

        if is_panel(problem.data):
            belief, log_marginal = loops.scan(one_unit, prior, tracks(problem.data))
        else:
            belief, log_marginal = one_unit(prior, tracks(problem.data))
        return prior, belief, log_marginal.sum()

    def _states(
        self, run: Callable[..., States], model: AbstractRegression, data: AbstractData
    ) -> States:
        """The states of the enlarged system, from `Kalman`'s `filtered` or `smoothed`."""
        problem = _build_problem(model, data, needs_values=False)
        if is_panel(problem.data):
            raise ValueError(
                "AugmentedState gives the states of one series only. For a panel, pass the "
                "fitted model with the default method."
            )
        start = join(problem.start, self._prior(problem))
        system = _augment(problem, tracks(data))
        states = run(problem._replace(system=system, start=start, has_effects=True))
        # The states have the coefficients integrated out, so the likelihood beside them has too.
        marginal = AugmentedState(self.prior, exact=False).evaluate(model, data).log_likelihood
        return eqx.tree_at(lambda result: result.log_likelihood, states, marginal)


def _build_problem(model: AbstractRegression, data: AbstractData, *, needs_values: bool) -> Problem:
    """`build_problem`. Without `needs_values`, coefficients that were left out become zeros."""
    problem = build_problem(model if needs_values else model._sized_for(data), data)
    # This raises an error for coefficients that are absent or have the wrong shape.
    each_track(problem.system_for, data, batched=True)
    return problem


def _coefficients(model: AbstractLinearModel) -> Layout:
    return layout_of(model).only(model._coefficient_fields())


def _augment(problem: Problem, track: Track) -> System:
    """The enlarged system of section 2, whose state is the model's state α followed by β."""
    system, layout = problem.system, _coefficients(problem.model)
    (steps, q), d, k, dtype = track.y.shape, len(problem.start.mean), layout.size, track.y.dtype

    def effects(values: Float[Array, " k"]) -> Effects:
        return layout.assign(problem.model, values)._effects(track.steps)

    on_y, on_state = jax.jacfwd(effects)(jnp.zeros(k, dtype))

    def pad(array: Array, axes: int) -> Array:
        return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [(0, k)] * axes)

    transition = pad(system.transition, 2).at[..., d:, d:].add(jnp.eye(k, dtype=dtype))
    if on_state is not None:
        transition = jnp.broadcast_to(transition, (steps, d + k, d + k))
        transition = transition.at[:, :d, d:].set(outgoing(on_state))
    on_y = jnp.zeros((steps, q, k), dtype) if on_y is None else on_y
    return system._replace(
        sparsity=None,
        transition=transition,
        transition_cov=pad(system.transition_cov, 2),
        transition_offset=pad(system.transition_offset, 1),
        observation=jnp.concatenate([jnp.broadcast_to(system.observation, (steps, q, d)), on_y], 2),
    )


def _density(belief: Belief, point: Float[Array, " k"]) -> Likelihood:
    """The density of `belief` at `point`, as the likelihood of observing it without noise.

    The filter takes the diffuse limit, so (6)-(7) need no code apart from (4)-(5). The spread is
    triangular, so entry j resolves its column j unless that is zero.
    """
    eye, zero = jnp.eye(len(point), dtype=point.dtype), jnp.zeros_like(point)
    system, (mean, cov, spread) = System(eye, 0 * eye, zero, eye, zero, zero), belief
    if spread.size == 0:
        return Likelihood.of(likelihood_terms(system, belief, point[None]))
    pivots = diagonal(spread)
    gains = spread.T * reciprocal_or_zero(pivots, pivots != 0)[:, None]
    finite = Belief(mean, cov, spread[:, :0])
    terms = likelihood_terms(system._replace(diffuse_gain=gains), finite, point[None])
    log_densities = terms.log_densities + log_density(zero, pivots**2, zero).sum()
    return Likelihood.of(terms._replace(log_densities=log_densities))


def _solve(
    precision: Float[Array, "k k"], score: Float[Array, " k"], gross: Float[Array, " k"]
) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """Equation (4) as a step from μ, and which coefficients the data do not determine.

    The step is taken only in the directions that they do determine. `precision` is a difference,
    and `gross` is the diagonal of its larger term, which sets its rounding error.
    """
    tolerance = len(score) * rounding(score)
    aliased = diagonal(precision) <= tolerance * gross
    scale = jnp.sqrt(reciprocal_or_zero(gross, ~aliased))
    values, vectors = eigh(precision * outer(scale, scale))
    inverse = reciprocal_or_zero(values, values > tolerance)
    return scale * matvec(vectors, inverse * vecmat(scale * score, vectors)), aliased

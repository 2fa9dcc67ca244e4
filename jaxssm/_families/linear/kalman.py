"""The Kalman filter and smoother as methods: ordinary, square-root and parallel in time."""

import functools
from collections.abc import Iterable

import jax.numpy as jnp
from jaxtyping import Array

from jaxssm._core.capabilities import (
    StandIn,
)
from jaxssm._core.steps import (
    Track,
    time_series,
)
from jaxssm._data.base import AbstractData
from jaxssm._data.padding import Padded
from jaxssm._numerics.plan import on_cpu

from .abstract_kalman import AbstractKalman
from .chandrasekhar import FEW_PARAMETERS, Chandrasekhar
from .kernels.collapse import collapsed_terms
from .kernels.diffuse_augmented import diffuse_likelihood
from .kernels.diffuse_exact_initial import diffuse_gains
from .kernels.filter import (
    Likelihood,
    LikelihoodTerms,
    likelihood_terms,
    run_filter,
    update_single_state,
)
from .kernels.initial import Belief
from .kernels.parallel import (
    filter_for_device,
    prefers_parallel,
    run_parallel_filter,
    run_parallel_smoother,
    smoother_for_device,
)
from .kernels.square_root import run_square_root_filter, run_square_root_smoother
from .kernels.steady_state import steady_state_terms
from .kernels.system import System
from .problem import Problem
from .protocol import AbstractLinearModel


class Kalman(AbstractKalman):
    """The exact Kalman filter and smoother: the default for linear models.

    For the likelihood, it collapses many series onto their few states. On an accelerator it
    takes the form of `ParallelKalman` for a long series, where that is safe.

    In `fit` it concentrates regression coefficients out: it filters the columns of the inputs
    beside `y`, and regresses one on the others. It uses the normal equations, refined once, where
    they are well conditioned, and QR with a singular value decomposition otherwise.

    References:
        Kalman (1960), "A new approach to linear filtering and prediction problems".

        De Jong (1991), "The diffuse Kalman filter".

        Koopman and Durbin (2000), "Fast filtering and smoothing for multivariate state space
        models".

        Jungbacker and Koopman (2015), "Likelihood-based dynamic factor analysis for measurement and
        forecasting".

    Examples:
        >>> states = ssm.smooth(ssm.LocalLevel(), [1.0, 2.0, 3.0], method=ssm.Kalman())
        >>> states.lag_cov.shape
        (2, 1, 1)
    """

    forward = staticmethod(filter_for_device)
    forward_backward = staticmethod(smoother_for_device)

    def stand_ins(
        self, model: AbstractLinearModel, data: AbstractData, verbs: tuple[str, ...]
    ) -> Iterable[StandIn]:
        return model._stand_ins(time_series(data), only_likelihood=verbs == ("evaluate",))

    def _shortcut(
        self, model: AbstractLinearModel, data: AbstractData, parameters: int, needs_terms: bool
    ) -> Chandrasekhar | None:
        if type(self) is not Kalman or (past := model._values_lost_to_differences()) is None:
            return None
        if not Chandrasekhar.suits(time_series(data), past).any():
            return None
        return Chandrasekhar(on_cpu() and parameters <= FEW_PARAMETERS and not needs_terms)

    def likelihood(self, problem: Problem, track: Track, shortcuts: bool = True) -> Likelihood:
        system, start, y = problem.system_for(track), problem.start, track.y
        if prefers_parallel(system, start, y):
            run = functools.partial(collapsed_terms, _device_terms) if shortcuts else _device_terms
            return diffuse_likelihood(run, system, start, y)
        if start.spread.shape == (1, 1):
            record = run_filter(system, start, y, update_single_state)
            resolved = jnp.any(record.predicted.spread != record.filtered.spread)
            return Likelihood.of(record.terms, resolved)
        run = likelihood_terms
        if shortcuts:
            run = functools.partial(steady_state_terms, padded=isinstance(problem.data, Padded))
            run = functools.partial(collapsed_terms, run)
        if not problem.exact_initial:
            return diffuse_likelihood(run, system, start, y)
        # Koopman's exact initial filter is safe here, and faster: it carries no effects of δ.
        gains, diffuse, count = diffuse_gains(system, start.spread, ~jnp.isnan(y[:, 0]))
        finite = start._replace(spread=start.spread[:, :0])
        terms = run(system._replace(diffuse_gain=gains), finite, y)
        return Likelihood.of(terms._replace(log_densities=terms.log_densities + diffuse), count)


def _device_terms(system: System, start: Belief, y: Array) -> LikelihoodTerms:
    return filter_for_device(system, start, y).terms


class SquareRootKalman(AbstractKalman):
    """`Kalman` on a factor of the covariance, for float32 and for variances of very unlike sizes.

    Neither the filter nor the smoother finds a variance by subtraction, so a huge prior is safe.

    References:
        Bierman (1977), "Factorization methods for discrete sequential estimation".

    Examples:
        >>> method = ssm.SquareRootKalman()
        >>> print(f"{ssm.log_likelihood(ssm.LocalLevel(), [1, 2, 3], method=method):.4f}")
        -4.2965
    """

    forward = staticmethod(run_square_root_filter)
    forward_backward = staticmethod(run_square_root_smoother)


class ParallelKalman(AbstractKalman):
    """`Kalman` as an associative scan, for long series on an accelerator.

    It does more arithmetic, in a number of rounds that is logarithmic in T. It needs H Q Hᵀ + R to
    be nonsingular, where H is `observation`, Q is `transition_cov` and R is `observation_cov`. If
    it is not, the log-likelihood is -inf and the status says so.

    References:
        Särkkä and García-Fernández (2021), "Temporal parallelization of Bayesian smoothers".

    Examples:
        >>> states = ssm.smooth(ssm.LocalLevel(), [1, 2, 3], method=ssm.ParallelKalman())
        >>> states.mean.round(6).tolist()
        [[1.5], [2.0], [2.5]]
    """

    forward = staticmethod(run_parallel_filter)
    forward_backward = staticmethod(run_parallel_smoother)

"""A method: a way to compute the likelihood and the hidden states of a family of models.

The verbs check their arguments, and then call the method inside compiled code. So a method may
raise an error for a wrong type or shape, which is known while tracing, but it must report a wrong
value through a `Status`. What only some methods can do is in `capabilities.py`.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from jaxssm._data.base import AbstractData

from .distributions import finite_or_impossible
from .states import States
from .status import Status
from .steps import Origin, is_panel, overall, real_rows


class Evaluation(NamedTuple):
    """A log-likelihood, with what the verbs need to know about it.

    Attributes:
        log_likelihood: one number, with every constant kept. The verbs turn it into -inf if it is
            NaN, or if the status is graver than a doubt.
        status: why there is no result, or a doubt about its accuracy.
        implicit_parameters: how many unknowns the likelihood has absorbed, such as diffuse states.
            AIC and BIC count them as parameters.
        terms: the parts that it is the sum of, one for each independent unit or for each step of
            a single series. The outer-product and sandwich covariances need them.
        conditioned: how many observations it conditions on. BIC does not count them.
    """

    log_likelihood: Scalar
    status: Status
    implicit_parameters: Int[Array, ""] | int = 0
    terms: Float[Array, " n"] | None = None
    conditioned: Int[Array, ""] | int = 0


def total_of(terms: Float[Array, "*units T"], statuses: Status, data: AbstractData) -> Evaluation:
    """Add up the log-likelihoods of the steps of a series or a panel.

    Args:
        terms: log p(y[t] | the past) at each step, and zero in a gap.
        statuses: one status, or one for each unit, as `each_track` stacks them.
        data: the series or the panel.

    Returns:
        The `Evaluation`, with -inf for a sum that is not finite and the gravest of the statuses.

    Examples:
        >>> from jaxssm.extend import ok_status, total_of
        >>> total = total_of(jax.numpy.ones(2), ok_status(), ssm.Series([4, 5]))
        >>> float(total.log_likelihood)
        2.0
    """
    if (real := real_rows(data)) is not None:
        terms = jnp.where(real, terms, 0)
    return Evaluation(
        finite_or_impossible(terms.sum()),
        overall(statuses, data),
        terms=terms.sum(axis=-1) if is_panel(data) else terms,
    )


class AbstractMethod(eqx.Module):
    """A way to compute a likelihood. Write `evaluate`, and any of the verbs on states that apply.

    Its fields are its settings. Those that decide shapes must be `eqx.field(static=True)`.

    Attributes:
        model_type: the class of the models that it serves. The verbs refuse any other model.
        model_description: what that error calls such a model, if not by the name of the class.
        alternative: the advice in the error for a verb that it lacks.
        sequential: whether the likelihood is a long loop of small steps. A CPU then takes its
            derivatives one after another, which is faster than in a batch.
        cheap: whether it takes only microseconds for each observation, whatever its settings. A
            small problem is then compiled with less optimisation.
        linearised: whether a Hessian keeps the values of one gradient for all its directions. That
            takes more memory, and pays if the values cost more than their derivatives.
    """

    model_type: ClassVar[type] = object
    model_description: ClassVar[str] = ""
    alternative: ClassVar[str] = "Choose another `method`."
    sequential: ClassVar[bool] = True
    cheap: ClassVar[bool] = False
    linearised: ClassVar[bool] = False

    @abc.abstractmethod
    def evaluate(self, model: Any, data: AbstractData) -> Evaluation:
        """The log-likelihood, which must be twice differentiable in the model."""

    def filter(self, model: Any, data: AbstractData, origin: Origin | None) -> States:
        """The law of each state, given the data so far.

        To support `start=`, return `resumable(states, last)`, and pass `origin` to `each_track`. A
        continued track then begins with a gap, at which the state has the law `track.start`.
        """
        raise cannot(self, "filter")

    def smooth(self, model: Any, data: AbstractData) -> States:
        """The law of each state, given all the data."""
        raise cannot(self, "smooth")

    def forecast(self, model: Any, data: AbstractData, steps: int) -> States:
        """The law of the observations at the last `steps` steps of `data`, which are gaps."""
        raise cannot(self, "forecast")

    def sample(
        self, model: Any, data: AbstractData, key: PRNGKeyArray, draws: int
    ) -> tuple[Float[Array, "draws *units T d"], Evaluation]:
        """Joint draws of the states given all the data, and the log-likelihood."""
        raise cannot(self, "sample states")

    def most_likely_path(
        self, model: Any, data: AbstractData
    ) -> tuple[Int[Array, "*units T"], Evaluation]:
        """The most probable path of a discrete state given all the data, and the log-likelihood."""
        raise TypeError(
            f"{type(self).__name__} has no discrete states to decode. Use `smooth`, or `ml_smooth` "
            "for the mode of a continuous state."
        )

    def residuals(
        self, model: Any, data: AbstractData
    ) -> tuple[Float[Array, "*units T q"], Evaluation]:
        """Residuals that are standard normal if the model is right, and the log-likelihood.

        A method with Gaussian predictions derives from `AbstractPredicting` instead.
        """
        raise TypeError(
            f"Residuals need Gaussian predictions, which {type(self).__name__} does not make. "
            "Use a linear model, or method=Extended() or Unscented()."
        )

    def _uses_forward_mode(self, parameters: int) -> bool:
        """With two parameters, a recursion runs and compiles faster if it has no backward pass."""
        return self.sequential and parameters <= 2

    def _shortcut(
        self, model: Any, data: AbstractData, parameters: int, needs_terms: bool
    ) -> "AbstractMethod | None":
        """A quicker way to the likelihood, for many fits to concrete `data` or to data like them.

        It holds no array. A fit that it ends as LOST_PRECISION, STALLED or UNBOUNDED is done again.
        """
        return None

    def _for_derivatives(self) -> "AbstractMethod":
        """The method that a fit differentiates. Another may give the same likelihood for less."""
        return self

    def title(self) -> str:
        """The method's name in a summary."""
        return type(self).__name__


def cannot(method: AbstractMethod, action: str) -> TypeError:
    """The error for something that a method does not do."""
    return TypeError(f"{type(method).__name__} cannot {action}. {method.alternative}")


def check_model_type(method: AbstractMethod, model: Any) -> None:
    """Raise unless `method` serves models of this class."""
    if not isinstance(model, method.model_type):
        wanted = method.model_description or f"a {method.model_type.__name__}"
        raise TypeError(
            f"{type(method).__name__} needs {wanted}, not {type(model).__name__}. Leave `method` "
            "out to use the model's own."
        )

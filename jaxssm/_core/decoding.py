"""The verb that finds the most probable path of a discrete state."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxssm._compilation.program import program
from jaxssm._data.base import AbstractData
from jaxssm._data.conversion import Values
from jaxssm._numerics.arrays import without_compiling

from .arguments import prepare
from .evaluate import in_one_dtype, report, usable
from .method import AbstractMethod
from .model import AbstractModel
from .shared_programs import Form, Task, in_shared_form
from .status import Status


def most_likely_path(
    model: AbstractModel, data: AbstractData | Values, *, method: AbstractMethod | None = None
) -> Int[Array, "*units T"]:
    """The path of a discrete state that is most probable given all the data (the Viterbi path).

    It is the best sequence as a whole. The states that `smooth` finds most probable, step by step,
    may differ from it, and may even make a transition that is impossible.

    Args:
        model: a hidden Markov, regime-switching or multi-state model.
        data: a `Series`, a `Panel`, or an array that stands for a `Series`.
        method: how to compute it; by default, the model's own choice.

    Returns:
        The state at each step, shape (T,), or (units, T) for a panel. States are counted from 0, or
        have their values in the `states` of a `MultiState`. After the last observation, each step
        takes the most probable next state. The path is -1 if the data are impossible, and before
        the first visit of a `MultiState`.

    References:
        Viterbi (1967), "Error bounds for convolutional codes and an asymptotically optimum decoding
        algorithm".

    Examples:
        >>> ssm.most_likely_path(ssm.PoissonHMM(2, rate=[1.0, 9.0]), [0, 1, 12, 4, 8]).tolist()
        [0, 0, 1, 1, 1]
    """
    model, data, method = prepare(model, data, method)

    def run(form: Form) -> tuple[tuple[Array, Status], Status]:
        result = _decoded(*form[:3], effort=form.effort)
        return result, result[1]

    task = Task.for_states("most_likely_path")
    (path, status), form = in_shared_form(run, model, data, method, task)
    report(status, model, data.labels)
    return without_compiling(lambda xp, column: column[..., 0], form.cut(path, data))


@program("a most likely path")
def _decoded(
    model: AbstractModel, data: AbstractData, method: AbstractMethod
) -> tuple[Int[Array, "*units T 1"], Status]:
    model, data, method = in_one_dtype(model, data, method)
    path, found = method.most_likely_path(model, data)
    possible, status = usable(model, data, found)
    return jnp.where(possible, path, -1)[..., None], status

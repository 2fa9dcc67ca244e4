"""JAX's loops, branches and `jvp`, in a form that also works inside the user's `shard_map`.

There JAX records which values differ from device to device. It refuses a loop whose carry starts as
a constant and then comes to depend on the data, and branches that differ in that way. Every
recursion in jaxssm begins from constants, so these functions mark them as varying first. Outside a
`shard_map` they simply call JAX's own.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.interpreters.partial_eval import dce_jaxpr_consts
from jaxtyping import Array, PyTree


def _variation_is_checked() -> bool:
    """Whether this is inside a `shard_map` that has not been given `check_vma=False`."""
    axes = tuple(jax.sharding.get_abstract_mesh().manual_axes)
    return bool(axes and _varying_axes(lax.pcast(np.int32(0), axes, to="varying")))


def _varying_axes(tree: PyTree) -> frozenset[Any]:
    """The axes of the mesh along which any array of `tree` varies."""
    types = [jax.typeof(x) for x in jax.tree.leaves(tree)]
    return frozenset().union(*(x.manual_axis_type.varying for x in types))


def _mark_varying(tree: PyTree, axes: frozenset[Any]) -> PyTree:
    def mark(x: Any) -> Any:
        missing = axes - _varying_axes(x)
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(mark, tree)


def alike(tree: PyTree) -> PyTree:
    """Mark each array of `tree` as varying along every mesh axis along which any of them varies.

    Under `vmap`, a branch whose flag differs between members needs this of all that it uses.
    """
    if not _variation_is_checked():
        return tree
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(_mark_varying(arrays, _varying_axes(arrays)), rest)


def _result_axes(function: Callable[..., PyTree], *arguments: PyTree) -> frozenset[Any]:
    """The mesh axes along which the arguments or the result of `function` vary.

    The result must be traced to find them, because `function` may close over varying values.
    """
    found = [_varying_axes(arguments)]
    jax.eval_shape(lambda *given: found.append(_varying_axes(function(*given))), *arguments)
    return frozenset().union(*found)


def _any_row(rows: Any) -> Any:
    """A value of the type of one row, even if there are none."""
    return rows[0] if len(rows) else jax.numpy.zeros(rows.shape[1:], rows.dtype)


def scan(
    step: Callable[[Any, Any], Any], carry: PyTree, items: PyTree = None, **options: Any
) -> Any:
    """Run a recursion over a leading axis, as `jax.lax.scan` does, but also inside `shard_map`.

    There JAX's own refuses a carry that starts as a constant and comes to depend on the data, as a
    filter's does.

    Args:
        step: a function of the carry and one row of `items`. It returns the next carry, with the
            same shapes and types, and the output of that step.
        carry: the initial value, a tree of arrays.
        items: a tree of arrays with a leading axis of length T, or `None` if `length=` is given.
        **options: those of `jax.lax.scan`, such as `length`, `reverse` and `unroll`.

    Returns:
        The last carry, and the outputs stacked along a leading axis of length T.

    Examples:
        >>> total, before = ssm.extend.scan(lambda s, x: (s + x, s), 0.0, jax.numpy.ones(3))
        >>> float(total), before.tolist()
        (3.0, [0.0, 1.0, 2.0])
    """
    if not _variation_is_checked():
        return lax.scan(step, carry, items, **options)

    def first_step(carry: PyTree, items: PyTree) -> PyTree:
        return step(carry, jax.tree.map(_any_row, items))[0]

    axes = _result_axes(first_step, carry, items)

    def marked(carry: PyTree, item: PyTree) -> Any:
        carry, record = step(carry, item)
        return _mark_varying(carry, axes), record

    return lax.scan(marked, _mark_varying(carry, axes), items, **options)


def while_loop(condition: Callable[[Any], Any], step: Callable[[Any], Any], carry: PyTree) -> Any:
    """Repeat a step, as `jax.lax.while_loop` does, but also inside `shard_map`.

    Like JAX's own, it can be differentiated in forward mode only.

    Args:
        condition: a function of the carry that returns whether to take another step.
        step: a function that returns the next carry, with the same shapes and types.
        carry: the initial value, a tree of arrays.

    Returns:
        The first carry for which `condition` is false.

    Examples:
        >>> int(ssm.extend.while_loop(lambda n: n < 100, lambda n: 2 * n, 1))
        128
    """
    if not _variation_is_checked():
        return lax.while_loop(condition, step, carry)
    axes = _result_axes(lambda carry: (condition(carry), step(carry)), carry)
    start = _mark_varying(carry, axes)
    return lax.while_loop(condition, lambda carry: _mark_varying(step(carry), axes), start)


def fori_loop(first: Any, stop: Any, step: Callable[[Any, Any], Any], carry: PyTree) -> Any:
    """`jax.lax.fori_loop`, in a form that also works inside `shard_map`."""
    if not _variation_is_checked():
        return lax.fori_loop(first, stop, step, carry)
    axes = _result_axes(step, first, carry) | _varying_axes(stop)
    start = _mark_varying(carry, axes)
    return lax.fori_loop(first, stop, lambda i, x: _mark_varying(step(i, x), axes), start)


def cond(
    flag: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *operands: Any
) -> Any:
    """Run one of two branches, as `jax.lax.cond` does, but also inside `shard_map`.

    There JAX's own refuses a pair of which only one depends on the data.

    Args:
        flag: a boolean of shape (), which may be traced.
        if_true: the function to call if `flag` is true.
        if_false: the function to call otherwise. Its result must have the same shapes and types.
        *operands: the arguments of either function.

    Returns:
        The result of the chosen function.

    Examples:
        >>> float(ssm.extend.cond(True, lambda x: x + 1, lambda x: x - 1, 2.0))
        3.0
    """
    if not _variation_is_checked():
        return lax.cond(flag, if_true, if_false, *operands)
    axes = _varying_axes(flag) | _result_axes(lambda *x: (if_true(*x), if_false(*x)), *operands)
    branches = (lambda *x, f=f: _mark_varying(f(*x), axes) for f in (if_true, if_false))
    return lax.cond(flag, *branches, *operands)


def pruned(function: Callable[[], Array]) -> Array:
    """`function()`, without the operations that its result does not need.

    JAX would otherwise differentiate them all, and before 0.12 would leave those inside a
    `while_loop` for XLA to remove, which is slow.
    """
    closed = jax.make_jaxpr(function)()
    jaxpr, used = dce_jaxpr_consts(closed.jaxpr, [True])[:2]
    constants = [x for x, is_used in zip(closed.consts, used, strict=True) if is_used]
    return eval_jaxpr(jaxpr, constants)[0]


def jvp(function: Callable[..., Any], primals: tuple, tangents: tuple, **options: Any) -> Any:
    """`jax.jvp`, in a form that accepts constant tangents inside `shard_map`."""
    return jax.jvp(function, *alike((primals, tangents)), **options)

"""Small operations on arrays and pytrees, and the choice between NumPy and `jax.numpy`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

Tree = TypeVar("Tree")

_MOST_ON_HOST = 2**22


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be read."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_key(leaf: Any) -> bool:
    """Whether this is an array of JAX's typed random keys, which NumPy cannot hold."""
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def readable(array: Any) -> tuple[Any, Any]:
    """An array and its namespace: NumPy if its values can be read, and `jax.numpy` if it is traced.

    A check that is written with that namespace serves twice. Outside a trace it raises an error
    without compiling anything, and inside one it sets a status.

    Args:
        array: any array.

    Returns:
        The array, and the module whose functions to apply to it.

    Examples:
        >>> y, xp = ssm.extend.readable(jax.numpy.array([1.0, -1.0]))
        >>> xp.__name__, xp.signbit(y).tolist()
        ('numpy', [False, True])
    """
    return (array, jnp) if isinstance(array, Tracer) else (np.asarray(array), np)


def namespace(*trees: PyTree) -> Any:
    """The module with which to rearrange these arrays: NumPy if possible, as it compiles nothing.

    It is `jax.numpy` if an array is traced, or is committed to a device or a sharding, since NumPy
    would lose that.
    """
    leaves = jax.tree.leaves(trees)
    placed = any(isinstance(x, Tracer) or getattr(x, "committed", False) for x in leaves)
    return jnp if placed else np


def without_compiling(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(xp, *arrays)` as a JAX array, computed with NumPy as `xp` if the arrays allow it.

    JAX would compile each operation for each new shape, which takes longer than a small fit.
    """
    if namespace(arrays) is jnp or max(map(np.size, arrays)) > _MOST_ON_HOST:
        return function(jnp, *arrays)
    with np.errstate(all="ignore"):
        return jax.device_put(function(np, *map(np.asarray, arrays)))


def take(array: Any, positions: Any, axis: int) -> Any:
    """The entries at `positions` along one axis, in an array of the same kind; all if `None`."""
    if positions is None:
        return array
    if isinstance(array, np.ndarray) or namespace(array) is jnp:
        return array.take(positions, axis)
    return jax.device_put(np.asarray(array).take(positions, axis))


def unchecked(kind: type[Tree], **fields: Any) -> Tree:
    """A module with these fields, made without the conversions and checks of its constructor."""
    module = object.__new__(kind)
    vars(module).update(fields)
    return module


def common_dtype(tree: PyTree) -> np.dtype:
    """The widest float type among the leaves."""
    dtypes = [x.dtype for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=jnp.result_type(float))


def cast(tree: Tree, dtype: Any) -> Tree:
    """`tree` with every float leaf in `dtype`."""
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` for two trees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def prepend(first: Tree, rest: Tree) -> Tree:
    """Put the arrays of one step in front of the stacked arrays of the later steps."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)


def describe(array: Any) -> str:
    """A small array's values or a large one's shape, for a `repr` or a message."""
    shape = np.shape(array)
    if is_traced(array) or np.size(array) > 6:
        return f"{array.dtype}[{', '.join(map(str, shape))}]"
    formatter: Any = {"float_kind": "{:.8g}".format}
    return np.array2string(np.asarray(array), separator=", ", formatter=formatter).replace("\n", "")


def without_gradient(tree: Tree) -> Tree:
    """`tree` with its arrays held constant under differentiation."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_inexact_array(x) else x, tree)

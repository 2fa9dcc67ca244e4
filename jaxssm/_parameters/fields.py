"""Declaring the parameters of a model, and finding the declarations again."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxssm._data.conversion import as_float_array
from jaxssm._numerics.arrays import Tree, describe
from jaxssm._numerics.faults import Fault, any_fault
from jaxssm._numerics.platform import in_one_kernel

from .constraints import AbstractConstraint, Anything, Covariance, Interval, Positive, Real, Simplex

_KEY = "jaxssm"


class Declaration(NamedTuple):
    """What a field's values must satisfy, and whether `fit` estimates them."""

    constraint: AbstractConstraint
    estimated: bool = True


def declare(
    constraint: AbstractConstraint, *, estimated: bool = True, default: Any = dataclasses.MISSING
) -> Any:
    """Declare a parameter with any constraint. Its value is converted to a float array.

    Args:
        constraint: an instance of a subclass of `AbstractConstraint`.
        estimated: whether `fit` estimates it. If not, it is a constant that is still checked.
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> import numpy as np
        >>> class Negative(ssm.extend.AbstractConstraint):
        ...     elementwise = True
        ...
        ...     def requirements(self, value):
        ...         yield from super().requirements(value)
        ...         yield "zero or less", value <= 0
        ...
        ...     def bounds(self, shape):
        ...         return np.full(shape, -np.inf), np.zeros(shape)
        ...
        ...     def constrain(self, point, value, free):
        ...         return -(point**2)
        ...
        ...     def unconstrain(self, value, free):
        ...         return (-value) ** 0.5
        >>> class Model(eqx.Module):
        ...     slope: float = ssm.extend.declare(Negative(), default=-1.0)
        >>> ssm.parameter_names(Model())
        ('slope',)
    """
    if not isinstance(constraint, AbstractConstraint):
        raise TypeError(f"`constraint` must be an instance of a constraint, but is {constraint!r}.")
    if not all(isinstance(x, Hashable) for x in vars(constraint).values()):
        raise TypeError(f"The fields of {constraint!r} must be hashable. Use numbers and tuples.")
    options: dict[str, Any] = {"metadata": {_KEY: Declaration(constraint, estimated)}}
    if isinstance(default, float | int | None):
        options["default"] = default
    elif default is not dataclasses.MISSING:
        # A factory, because dataclasses refuse lists and arrays as plain defaults.
        options["default_factory"] = lambda: default
    return eqx.field(converter=_convert, **options)


def _convert(value: Any) -> Any:
    if value is None or isinstance(value, eqx.Module):
        return value
    try:
        return as_float_array(value, "value")
    except (TypeError, ValueError):
        return _Unconverted(value)


class _Unconverted:
    """A value that is not numeric. `float_leaves` raises for it, as it knows the field's name."""

    def __init__(self, value: Any) -> None:
        self.value = value


def real(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter that takes any real values. An undeclared float field is one too.

    Args:
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> class Drift(ssm.AbstractLinearGaussian):
        ...     drift: float = ssm.real(default=0.0)
        ...     level_var: float = ssm.nonnegative(default=1.0)
        ...
        ...     def system(self):
        ...         return ssm.LinearGaussian(
        ...             transition=1.0, transition_cov=self.level_var, transition_offset=self.drift,
        ...             observation=1.0, observation_cov=0.0,
        ...         )
        >>> ssm.parameter_names(Drift())
        ('drift', 'level_var')
    """
    return declare(Real(), default=default)


def positive(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter whose entries are above zero, such as a rate.

    Args:
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> class Model(eqx.Module):
        ...     rate: float = ssm.positive(default=1.0)
        >>> ssm.parameter_names(Model())
        ('rate',)
    """
    return declare(Positive(), default=default)


def nonnegative(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter whose entries are zero or more, such as a variance.

    Args:
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> class Model(eqx.Module):
        ...     noise_var: jax.Array = ssm.nonnegative(default=[1.0, 0.0])
        >>> ssm.parameter_names(Model())
        ('noise_var[0]', 'noise_var[1]')
    """
    return declare(Positive(closed=True), default=default)


def interval(low: float, high: float, *, default: Any = dataclasses.MISSING) -> Any:
    """Declare a parameter whose entries lie between two finite bounds, which they may equal.

    Args:
        low: the lower bound.
        high: the upper bound.
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> class Model(eqx.Module):
        ...     correlation: float = ssm.interval(-1, 1, default=0.0)
        >>> ssm.parameter_names(Model())
        ('correlation',)
    """
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise ValueError(
            f"`interval` needs finite bounds with low < high, but got ({low}, {high}). For one "
            "bound, use `positive()` or `nonnegative()`."
        )
    return declare(Interval(float(low), float(high)), default=default)


def simplex(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare probabilities that sum to one along the last axis. The others determine the last.

    Args:
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> class Model(eqx.Module):
        ...     weights: jax.Array = ssm.simplex(default=[0.2, 0.3, 0.5])
        >>> ssm.parameter_names(Model())
        ('weights[0]', 'weights[1]')
    """
    return declare(Simplex(), default=default)


def covariance(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a positive semidefinite matrix. A number or a vector is taken as variances.

    Args:
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> class Model(eqx.Module):
        ...     cov: jax.Array = ssm.covariance(default=[[1.0, 0.5], [0.5, 1.0]])
        >>> ssm.parameter_names(Model())
        ('cov[0,0]', 'cov[1,0]', 'cov[1,1]')
    """
    return declare(Covariance(), default=default)


def constant(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare an array, or a whole module, that is never estimated.

    Args:
        default: the value to use if none is given.

    Returns:
        A field of a model.

    Examples:
        >>> class Model(eqx.Module):
        ...     period: float = ssm.constant(default=12.0)
        >>> ssm.parameter_names(Model())
        ()
    """
    return declare(Anything(), estimated=False, default=default)


class Leaf(NamedTuple):
    """One float array of a model, with its position among the leaves and its declaration."""

    position: int
    path: str
    value: Any
    constraint: AbstractConstraint
    estimated: bool


def with_array_leaves(model: PyTree) -> PyTree:
    """`model` with Python and NumPy floats as JAX arrays, as undeclared fields may hold them."""

    def convert(leaf: Any) -> Any:
        plain = isinstance(leaf, float | np.floating | np.ndarray)
        floating = plain and np.asarray(leaf).dtype.kind == "f"
        return as_float_array(leaf, "model") if floating else leaf

    return jax.tree.map(convert, model)


def float_leaves(model: PyTree) -> Iterator[Leaf]:
    """Each float array of `model`, with the declaration that governs it."""
    for position, (keys, value) in enumerate(jax.tree.leaves_with_path(model)):
        path = jax.tree_util.keystr(keys).removeprefix(".")
        declaration, declared = _declaration_along(model, keys)
        if isinstance(value, _Unconverted):
            value = as_float_array(value.value, path)
        if declared and declaration.estimated and not eqx.is_inexact_array(value):
            raise TypeError(f"`{path}` must be a float array, but is {value!r}.")
        if eqx.is_inexact_array(value):
            try:
                constraint = declaration.constraint.for_shape(value.shape)
            except ValueError as error:
                raise ValueError(f"`{path}` {error}.") from None
            yield Leaf(position, path, value, constraint, declaration.estimated)


def _declaration_along(node: Any, keys: tuple[Any, ...]) -> tuple[Declaration, bool]:
    """The declaration of the leaf at `keys`, and whether the leaf's own field made it."""
    found, estimated = None, True
    for key in keys:
        found = None
        if isinstance(key, jax.tree_util.GetAttrKey):
            field = getattr(node, "__dataclass_fields__", {}).get(key.name)
            found = None if field is None else field.metadata.get(_KEY)
            # The class is asked, since equinox is slow to give out the methods of an object.
            if found is not None and hasattr(type(node), "_redeclare"):
                found = type(node)._redeclare(node, key.name, found)
            estimated &= found is None or found.estimated
            node = getattr(node, key.name)
        elif isinstance(key, jax.tree_util.SequenceKey):
            node = node[key.idx]
        elif isinstance(key, jax.tree_util.DictKey):
            node = node[key.key]
        else:
            break
    if found is None:
        return Declaration(Real() if estimated else Anything(), estimated), False
    return Declaration(found.constraint, estimated), True


def parameter_faults(model: PyTree) -> Iterator[Fault]:
    """Everything that could be wrong with the values of a model's parameters."""
    for leaf in float_leaves(model):
        for words, holds in leaf.constraint.requirements(leaf.value):

            def message(leaf: Leaf = leaf, words: str = words) -> str:
                verb = "is" if np.size(leaf.value) <= 6 else "is not, in"
                return f"`{leaf.path}` must be {words}, but {verb} {describe(leaf.value)}."

            yield Fault(~holds if eqx.is_array(holds) else np.logical_not(holds), message)


def breaks_constraints(model: PyTree) -> Bool[Array, ""]:
    """Whether any of the `parameter_faults` is present, for traced values."""
    return in_one_kernel(lambda model: any_fault(parameter_faults(model)), model) > 0


def with_values(model: Tree, **values: Array) -> Tree:
    """Set some fields of a model, without the checks of its constructor.

    Args:
        model: any model.
        **values: the new values, by field. Each is broadcast to the shape that the field had.

    Returns:
        A copy of the model.

    Examples:
        >>> float(ssm.extend.with_values(ssm.LocalLevel(), noise_var=2.0).noise_var)
        2.0
    """
    old = [getattr(model, name) for name in values]
    new = [
        jnp.broadcast_to(x, y.shape).astype(y.dtype)
        for x, y in zip(values.values(), old, strict=True)
    ]
    return eqx.tree_at(lambda model: [getattr(model, name) for name in values], model, new)

"""Custom derivatives: giving a value those of another expression, or refusing them.

A refusal must affect only the derivative that is asked for. JAX pushes tangents through every
output of a function, wanted or not, so an error in a `custom_jvp` rule would come too early. The
refusals here are operations on tangents, which act only when a nonzero tangent or cotangent reaches
them. A `Rule` is such an operation.
"""

from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree, Scalar

from .arrays import Tree, is_traced, without_gradient

Rule = Callable[[Array], Array]


def _elementwise(name: str, function: Callable[..., Array]) -> Primitive:
    """Define a JAX primitive that keeps the shape and type of its one argument."""
    primitive = Primitive(f"jaxssm_{name}")
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda x, **_: x)
    mlir.register_lowering(primitive, mlir.lower_fun(function, multiple_results=False))
    batching.defvectorized(primitive)
    return primitive


def _opaque_zeros(x: Array, *, rule: Rule) -> Array:
    """Zeros that XLA cannot recognise, or it would spend seconds folding large sums of them."""
    return jnp.zeros_like(x) + jax.lax.optimization_barrier(jnp.zeros((), x.dtype))


# This applies `forward` to a tangent. JAX treats it as linear, with `backward` as its transpose.
_on_tangents = _elementwise("on_tangents", lambda tangent, *, forward, backward: forward(tangent))
ad.deflinear2(_on_tangents, lambda cotangent, _, *, forward, backward: [backward(cotangent)])

# A `custom_jvp` would not do here: reverse mode drops such rules inside a scan, which makes second
# derivatives wrong.
_zeros = _elementwise("zeros", _opaque_zeros)
ad.defjvp(_zeros, lambda tangent, x, *, rule: rule(tangent))


def _nan_unless_zero(tangent: Array) -> Array:
    return jnp.where(tangent == 0, tangent, jnp.nan)


def _nan_rule(tangent: Array) -> Array:
    """Turn every nonzero tangent or cotangent into NaN."""
    return _on_tangents.bind(tangent, forward=_nan_unless_zero, backward=_nan_rule)


def _abs_rule(tangent: Array) -> Array:
    """Take the absolute value, so that a sum of tangents is zero only if they all are."""
    return _on_tangents.bind(tangent, forward=jnp.abs, backward=_abs_rule)


def _raising_rule(message: str) -> Rule:
    def refuse(tangent: Array) -> NoReturn:
        raise TypeError(message)

    return refuse


def _identity_rule(tangent: Array) -> Array:
    return tangent


def _zero(rule: Rule, x: Array) -> Array:
    """Zeros shaped like `x`, whose tangent is `rule` applied to the tangent of `x`."""
    return _zeros.bind(x, rule=rule)


def _add_tangent(rule: Rule, source: Scalar, tree: Tree) -> Tree:
    """Keep the values of `tree`, and add `rule` of the tangent of `source` to every tangent."""

    def add(x: Any) -> Any:
        if not eqx.is_inexact_array(x):
            return x
        return x + _zero(rule, jnp.broadcast_to(source.astype(x.dtype), x.shape))

    return jax.tree.map(add, tree)


def derivative_only(tree: Tree) -> Tree:
    """`x - stop_gradient(x)` for each array, but exactly zero even where `x` is infinite."""
    return jax.tree.map(lambda x: _zero(_identity_rule, x), tree)


def plus_derivatives(values: Tree, of: Tree) -> Tree:
    """`values`, with the derivatives `of` another tree added to their own."""
    return jax.tree.map(jnp.add, values, derivative_only(of))


def with_derivatives_of(surrogate: Callable[..., Tree], values: Tree, *arguments: Any) -> Tree:
    """The constant `values`, with the derivatives of `surrogate(*arguments)`, of every order.

    The surrogate is traced only if a derivative is taken, so it must not close over tracers.
    """
    return _with_surrogate(values, arguments, surrogate)


def _without_rule(values: Tree, arguments: tuple, _: Callable[..., Tree]) -> Tree:
    # This is differentiated only if JAX has dropped the custom rule, and NaN is then the answer.
    return with_nan_derivative(values, dependence_on(arguments, jnp.float32))


_with_surrogate = eqx.filter_custom_jvp(_without_rule)


@_with_surrogate.def_jvp
def _with_surrogate_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    values, arguments, surrogate = primals
    zeros, derivatives = eqx.filter_jvp(
        lambda arguments: derivative_only(surrogate(*arguments)), (arguments,), (tangents[1],)
    )
    return jax.tree.map(jnp.add, values, zeros), derivatives


def with_tangent_rule(rule: Callable[..., Tree], values: Tree, *arguments: Any) -> Tree:
    """The constant `values`, whose tangent is `rule(values, arguments, their tangents)`.

    The rule is given the values with this same derivative, so higher orders are right too, as an
    implicit function needs. It is traced only if a derivative is taken.
    """
    return _with_rule(values, arguments, rule)


_with_rule = eqx.filter_custom_jvp(_without_rule)


@_with_rule.def_jvp
def _with_rule_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    values = _with_rule(*primals)
    return values, primals[2](values, primals[1], tangents[1])


def or_when_differentiated(
    plain: Callable[..., Tree], twin: Callable[..., Tree], *given: Any
) -> Tree:
    """`plain(*given)`, but if a derivative is taken, `twin(*given)`, which has the same values."""
    return _or_twin(given, plain, twin)


@eqx.filter_custom_jvp
def _or_twin(given: tuple, plain: Callable[..., Tree], twin: Callable[..., Tree]) -> Tree:
    return with_nan_derivative(plain(*without_gradient(given)), dependence_on(given, jnp.float32))


@_or_twin.def_jvp
def _or_twin_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    values, changes = eqx.filter_jvp(lambda given: primals[2](*given), primals[:1], tangents[:1])

    def filled(value: Any, change: Any) -> Any:
        return jnp.zeros_like(value) if change is None and eqx.is_inexact_array(value) else change

    return values, jax.tree.map(filled, values, changes)


def is_traced_float(leaf: Any) -> bool:
    """Whether a derivative could be taken with respect to this leaf."""
    return eqx.is_inexact_array(leaf) and is_traced(leaf)


def dependence_on(tree: PyTree, dtype: Any) -> Scalar:
    """Zero, with a tangent that is nonzero if that of any entry of `tree` is."""
    leaves = [x for x in jax.tree.leaves(tree) if is_traced_float(x)]
    return sum((_zero(_abs_rule, x).sum().astype(dtype) for x in leaves), jnp.zeros((), dtype))


def with_nan_derivative(tree: Tree, dependence: Scalar) -> Tree:
    """`tree`, with a NaN derivative in whatever `dependence`, from `dependence_on`, depends on.

    The derivatives of other values in the same result are not affected.
    """
    return _add_tangent(_nan_rule, dependence, tree)


def with_nan_derivative_in(tree: Tree, inputs: PyTree, flags: PyTree, dtype: Any) -> Tree:
    """`tree`, whose derivatives are NaN in the flagged entries of `inputs`, and only in those."""
    pairs = zip(jax.tree.leaves(inputs), jax.tree.leaves(flags), strict=True)
    flagged = [jnp.where(flag, _zero(_nan_rule, x), 0).sum().astype(dtype) for x, flag in pairs]
    # The product carries the NaN into the mixed derivatives of a flagged entry and any other.
    source = sum(flagged, jnp.zeros((), dtype)) * jnp.exp(dependence_on(inputs, dtype))
    return _add_tangent(_abs_rule, source, tree)


def with_refused_derivative(
    tree: Tree, dependence: Scalar, message: str, *, alone: bool = True
) -> Tree:
    """`tree`, whose derivative raises a TypeError with this message.

    Forward mode cannot tell which outputs are wanted. So unless `tree` is `alone`, the whole
    result of a verb, that mode gives it NaN tangents and raises nothing.
    """

    refuse = _raising_rule(message)

    def rule(tangent: Array) -> Array:
        forward = refuse if alone else _nan_unless_zero
        return _on_tangents.bind(tangent, forward=forward, backward=refuse)

    return _add_tangent(rule, dependence, tree)


def never_differentiated(x: Array, message: str) -> Array:
    """`x`, which raises a TypeError as soon as a tangent reaches it, wanted or not."""
    return x + _zero(_raising_rule(message), x)

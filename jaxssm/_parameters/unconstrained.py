"""The free parameters of a model as a tree of real numbers, for optimisers and samplers."""

from collections.abc import Iterator
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree, Scalar

from jaxssm._data.labels import AbstractLabelCarrier, attach, labels_of
from jaxssm._numerics import loops
from jaxssm._numerics.arrays import common_dtype, is_traced
from jaxssm._numerics.faults import FitWarning, warn

from .bijections import Bijection, bijection_of
from .layout import Block, Layout

Model = TypeVar("Model", bound=AbstractLabelCarrier)


class Restore(eqx.Module, Generic[Model]):
    """The way from unconstrained coordinates back to a model, as `unconstrain` returns it.

    Attributes:
        model: the model that supplies the constants and the fixed entries.
        layout: which entries are free.
    """

    model: Model
    layout: Layout = eqx.field(static=True)

    def __call__(self, free: PyTree) -> Model:
        """The model at the coordinates `free`. It is valid if they are finite."""
        leaves, structure = jax.tree.flatten(self.model)
        for block, old, point in self._blocks_at(free):
            new = block.put(old, _values(block, old, point))
            leaves[block.position] = block.constraint.complete(new, block.free)
        model = jax.tree.unflatten(structure, leaves)
        return attach(model, labels_of(self.model))

    def log_jacobian(self, free: PyTree) -> Scalar:
        """log |det ∂θ/∂free|, where θ holds the parameters that `parameter_names` lists.

        A sampler adds this to a log-density of θ, to get the log-density of `free`.
        """
        terms = (_log_jacobian(*item) for item in self._blocks_at(free))
        return sum(terms, jnp.zeros((), common_dtype(free)))

    def coordinates(self) -> PyTree:
        """The coordinates of `model`. An entry on its boundary goes to where they are cut off."""
        given, structure = jax.tree.flatten(self.model)
        leaves: list[Any] = [None] * len(given)
        stuck = []
        for block in self.layout.blocks:
            _, unconstrain, cut = _bijection(block, value := given[block.position])
            point = wanted = block.take(unconstrain(value))
            if cut is not None:
                point = cut(jnp.nan_to_num(wanted))
                if not is_traced(point) and not np.array_equal(point, wanted):
                    stuck.append(f"`{block.path}`")
            leaves[block.position] = point.reshape(_shape_of_coordinates(block))
        if stuck:
            warn(
                f"{', '.join(stuck)} starts on the boundary of its range, where small steps cannot "
                "move it. Start it inside, or hold it with `fixed=`.",
                FitWarning,
            )
        return jax.tree.unflatten(structure, leaves)

    def has_units(self) -> Bool[np.ndarray, " p"]:
        """Which coordinates may be in a parameter's own units, unlike logarithms and logits."""
        leaves, blocks = jax.tree.leaves(self.model), self.layout.blocks
        plain = [x.path for x in blocks if _bijection(x, leaves[x.position]).cut is None]
        return self.layout.within(plain)

    def _blocks_at(self, free: PyTree) -> Iterator[tuple[Block, Array, Float[Array, " n"]]]:
        """Each block with its array in the model, and its coordinates as a vector."""
        leaves, points = jax.tree.leaves(self.model), jax.tree.leaves(free)
        shapes = [_shape_of_coordinates(block) for block in self.layout.blocks]
        if (found := [np.shape(x) for x in points]) != shapes:
            raise ValueError(
                f"`free` must hold arrays of the shapes {shapes}, as `unconstrain` gave them, but "
                f"has {found}. For a batch of them, use `jax.vmap`."
            )
        for block, point in zip(self.layout.blocks, points, strict=True):
            old = leaves[block.position]
            yield block, old, jnp.asarray(point, old.dtype).reshape(-1)


def _shape_of_coordinates(block: Block) -> tuple[int, ...]:
    return block.shape if len(block.index) == block.free.size else (len(block.index),)


def _bijection(block: Block, value: Any) -> Bijection:
    return bijection_of(block.constraint, block.free, value.dtype)


def _values(block: Block, old: Array, point: Float[Array, " n"]) -> Float[Array, " n"]:
    """The natural coordinates of a block, from its unconstrained ones."""
    constrain, _, cut = _bijection(block, old)
    point = point if cut is None else cut(point)
    return block.take(constrain(block.put(jnp.zeros_like(old), point), old))


def _log_jacobian(block: Block, old: Array, point: Float[Array, " n"]) -> Scalar:
    def values(point: Array) -> Array:
        return _values(block, old, point)

    if block.constraint.elementwise:
        slopes = loops.jvp(values, (point,), (jnp.ones_like(point),))[1]
        return jnp.log(jnp.abs(slopes)).sum()
    return jnp.linalg.slogdet(jax.jacfwd(values)(point))[1]

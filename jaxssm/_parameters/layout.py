"""The free parameters of a model as one vector."""

import dataclasses
import difflib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxssm._numerics.arrays import namespace

from .constraints import AbstractConstraint, Mask, Simplex
from .fields import Leaf, float_leaves, with_array_leaves

Model = TypeVar("Model")
Fixed = Iterable[str] | PyTree[bool]
Vector = Float[Array, " p"]

AxisNames = Mapping[str, Sequence[Sequence[Any] | None]]
"""For some field paths, the user's names along each axis of the array."""


@dataclasses.dataclass(frozen=True)
class Block:
    """The coordinates that one array of a model contributes. Its mask is bytes, to be hashable."""

    position: int
    path: str
    shape: tuple[int, ...]
    constraint: AbstractConstraint
    free_bytes: bytes

    @property
    def free(self) -> Mask:
        """The entries that are not fixed."""
        return np.frombuffer(self.free_bytes, bool).reshape(self.shape)

    @functools.cached_property
    def index(self) -> Int[np.ndarray, " n"]:
        """The flat positions of the coordinates."""
        return np.flatnonzero(self.constraint.coordinates(self.free, self.path))

    def take(self, array: Any) -> Any:
        """The coordinate entries of an array of this block's shape."""
        index, flat = self.index, array.reshape(-1)
        return flat if len(index) == len(flat) else flat[index]

    def put(self, array: Array, entries: Array) -> Array:
        """`array` with its coordinate entries replaced."""
        index = self.index
        if len(index) == array.size:
            return jnp.reshape(entries, self.shape)
        return jnp.asarray(array).reshape(-1).at[index].set(entries).reshape(self.shape)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which entries of a model are free, and their order in a vector of natural coordinates.

    A method reads that vector from a model with `values`, and writes it with `assign`. A layout is
    hashable, so that it can select a compiled program.
    """

    blocks: tuple[Block, ...]

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return sum(len(block.index) for block in self.blocks)

    def names(self, axis_names: AxisNames | None = None) -> tuple[str, ...]:
        """The name of each coordinate."""
        return tuple(
            entry_name(block.path, np.unravel_index(i, block.shape), axis_names or {})
            for block in self.blocks
            for i in block.index
        )

    def held(self, model: PyTree) -> tuple[str, ...]:
        """The names that `fixed=` would need to give this layout again."""
        blocks, names = {block.path: block for block in self.blocks}, []
        for leaf in float_leaves(model):
            if leaf.path in blocks:
                names += [
                    entry_name(leaf.path, tuple(i), {})
                    for i in np.argwhere(~blocks[leaf.path].free)
                ]
            elif leaf.estimated:
                names.append(leaf.path)
        return tuple(names)

    def as_fixed(self, model: PyTree) -> PyTree:
        """The same as a tree of booleans, which no labels of entries can change."""
        leaves, structure = jax.tree.flatten(model)
        held: list[Any] = [True] * len(leaves)
        for block in self.blocks:
            held[block.position] = ~block.free
        return jax.tree.unflatten(structure, held)

    def only(self, paths: Iterable[str]) -> "Layout":
        """The layout of the fields at `paths` alone."""
        return Layout(tuple(block for block in self.blocks if block.path in paths))

    def without(self, paths: Iterable[str]) -> "Layout":
        """The layout of all fields but those at `paths`."""
        return Layout(tuple(block for block in self.blocks if block.path not in paths))

    def within(self, paths: Iterable[str]) -> Bool[np.ndarray, " p"]:
        """Which coordinates belong to the fields at `paths`."""
        inside = [np.full(len(block.index), block.path in paths) for block in self.blocks]
        return np.concatenate([np.zeros(0, bool), *inside])

    def values(self, model: PyTree) -> Vector:
        """The natural coordinates of `model`."""
        return self._gather(model, lambda block, leaf: leaf)

    def assign(self, model: Model, values: Float[ArrayLike, " p"]) -> Model:
        """`model` with these natural coordinates."""
        leaves, structure = jax.tree.flatten(model)
        for block, entries in self._split(jnp.asarray(values)):
            leaf = block.put(leaves[block.position], entries)
            leaves[block.position] = block.constraint.complete(leaf, block.free)
        return jax.tree.unflatten(structure, leaves)

    def unconstrain(self, model: PyTree) -> Vector:
        """The unconstrained coordinates of `model`."""
        return self._gather(
            model, lambda block, leaf: block.constraint.unconstrain(leaf, block.free)
        )

    def constrain(self, model: PyTree, point: Vector) -> Vector:
        """The natural coordinates of an unconstrained point; `model` has the fixed entries."""
        return self._transform(
            model,
            point,
            lambda block, leaf, part: block.constraint.constrain(part, leaf, block.free),
        )

    def snap(self, model: PyTree, on_boundary: Bool[Array, " p"]) -> Vector:
        """The natural coordinates of `model`, with those on a closed boundary exactly on it."""
        flags = on_boundary.astype(self.values(model).dtype)
        return self._transform(
            model, flags, lambda block, leaf, part: block.constraint.snap(leaf, part > 0)
        )

    def _angles_to_unit_root(self, point: Vector) -> Vector | None:
        """How far each unconstrained coordinate is from a unit root, if the model has roots."""
        parts = [(x, block.constraint._angles_to_unit_root(x)) for block, x in self._split(point)]
        if all(angles is None for _, angles in parts):
            return None
        return jnp.concatenate([jnp.full_like(x, jnp.inf) if y is None else y for x, y in parts])

    def _spread(self, nearby: Vector, uniform: Vector) -> Vector:
        """The unconstrained point of one of several starts; see `AbstractConstraint._spread`."""
        parts = []
        for (block, x), (_, u) in zip(self._split(nearby), self._split(uniform), strict=True):
            x, u = (block.put(jnp.full(block.shape, 0.5, x.dtype), part) for part in (x, u))
            parts.append(block.take(block.constraint._spread(x, u, block.free)))
        return jnp.concatenate(parts)

    def _ranges(self, model: PyTree) -> tuple[Any, Any]:
        """The least and the greatest value of each natural coordinate, for a model or a batch."""
        leaves, sides = jax.tree.leaves(model), ([], [])
        for block in self.blocks:
            leaf = leaves[block.position]
            flat = (*leaf.shape[: leaf.ndim - len(block.shape)], -1)
            for side, bound in zip(
                sides, block.constraint._free_bounds(leaf, block.free), strict=True
            ):
                bound = namespace(bound).broadcast_to(bound, leaf.shape).astype(leaf.dtype)
                side.append(bound.reshape(flat)[..., block.index])
        xp = namespace(sides)
        return xp.concatenate(sides[0], axis=-1), xp.concatenate(sides[1], axis=-1)

    def widths(self) -> Float[np.ndarray, " p"]:
        """The length of each natural coordinate's range, which may be infinite."""
        return np.concatenate(
            [b.take(np.ptp(b.constraint.bounds(b.shape), axis=0)) for b in self.blocks]
        )

    def scale_groups(self) -> Int[np.ndarray, " p"]:
        """A label shared by the coordinates that change units together; -1 for the rest."""
        return self._groups(lambda block: block.constraint.scale_groups(block.shape))

    def boundary_groups(self) -> Int[np.ndarray, " p"]:
        """A label shared by coordinates that are on a boundary together."""
        return self._groups(lambda block: block.constraint.boundary_groups(block.shape))

    def _simplex_rows(self) -> Int[np.ndarray, " p"]:
        """A label shared by probabilities that sum to one; -1 for the rest."""

        def rows(block: Block) -> np.ndarray:
            if not isinstance(block.constraint, Simplex):
                return np.full(block.shape, -1)
            return np.arange(block.free.size).reshape(block.shape) // block.shape[-1]

        return self._groups(rows)

    def _groups(self, groups_of: Callable[[Block], np.ndarray]) -> Int[np.ndarray, " p"]:
        groups, offset = [], 0
        for block in self.blocks:
            local = block.take(groups_of(block))
            groups.append(np.where(local < 0, -1, local + offset))
            offset += block.free.size
        return np.concatenate(groups)

    def _split(self, vector: Vector) -> Iterable[tuple[Block, Array]]:
        start = 0
        for block in self.blocks:
            stop = start + len(block.index)
            yield block, vector[start:stop]
            start = stop

    def _gather(self, model: PyTree, entries_of: Callable[[Block, Array], Array]) -> Vector:
        leaves = jax.tree.leaves(model)
        return jnp.concatenate([b.take(entries_of(b, leaves[b.position])) for b in self.blocks])

    def _transform(
        self, model: PyTree, vector: Vector, function: Callable[[Block, Array, Array], Array]
    ) -> Vector:
        parts = dict(self._split(vector))
        return self._gather(
            model,
            lambda block, leaf: function(
                block, leaf, block.put(jnp.zeros_like(leaf), parts[block])
            ),
        )


def layout_of(model: PyTree, fixed: Fixed = (), axis_names: AxisNames | None = None) -> Layout:
    """The layout of the parameters of `model` that are estimated and not `fixed`."""
    leaves = list(float_leaves(model))
    fixed = [fixed] if isinstance(fixed, str) else () if fixed is None else fixed
    if isinstance(fixed, list | tuple | set | frozenset):
        held = _held_by_name(leaves, fixed, axis_names or {})
    else:
        held = _held_by_tree(leaves, fixed, model)
    blocks = [
        Block(leaf.position, leaf.path, mask.shape, leaf.constraint, (~mask).tobytes())
        for leaf, mask in zip(leaves, held, strict=True)
        if leaf.estimated
    ]
    return Layout(tuple(block for block in blocks if len(block.index) > 0))


def entry_name(path: str, index: tuple[Any, ...], axis_names: AxisNames) -> str:
    """The name of one entry of an array, such as `coef[price]`."""
    if not index:
        return path
    axes = axis_names.get(path, [None] * len(index))
    parts = [str(i if names is None else names[i]) for i, names in zip(index, axes, strict=True)]
    return f"{path}[{','.join(parts)}]"


def _held_by_name(leaves: list[Leaf], names: Iterable[Any], axis_names: AxisNames) -> list[Mask]:
    held = [np.zeros(np.shape(leaf.value), bool) for leaf in leaves]
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"`fixed` must list field paths as text, but holds {name!r}.")
        found, known = False, [leaf.path for leaf in leaves]
        for leaf, mask in zip(leaves, held, strict=True):
            if leaf.path == name or leaf.path.startswith((f"{name}.", f"{name}[")):
                mask[...] = found = True
            elif name.startswith(f"{leaf.path}["):
                # Where labels are numbers too, as states often are, they come before positions.
                entries = {
                    entry_name(leaf.path, index, axes): index
                    for axes in ({}, axis_names)
                    for index in np.ndindex(mask.shape)
                }
                known += entries
                for spelling in entries.keys() & {name, name.replace(", ", ",")}:
                    mask[entries[spelling]] = found = True
        if not found:
            close = [path for path in known if path.endswith(f".{name}")]
            close += difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            fields = ", ".join(leaf.path for leaf in leaves if leaf.estimated)
            raise ValueError(
                f"`fixed` names {name!r}, which the model lacks. {hint}It has {fields}."
            )
    return held


def _held_by_tree(leaves: list[Leaf], tree: PyTree, model: PyTree) -> list[Mask]:
    advice = (
        "Give a list of field paths, or start from `jax.tree.map(lambda _: False, model)` and set "
        "booleans with `eqx.tree_at`."
    )
    try:
        flags = jax.tree.structure(model).flatten_up_to(tree)
    except ValueError:
        raise ValueError(f"`fixed` is not a tree like the model. {advice}") from None
    held = []
    for leaf in leaves:
        try:
            flag = np.asarray(flags[leaf.position])
        except jax.errors.TracerArrayConversionError:
            raise TypeError("`fixed` decides shapes, so it cannot be traced. Use NumPy.") from None
        if flag.dtype != bool or flag.shape not in ((), np.shape(leaf.value)):
            raise ValueError(
                f"`fixed` needs one boolean for `{leaf.path}`, or one for each entry, but has "
                f"{flag.dtype} of shape {flag.shape}. {advice}"
            )
        held.append(np.broadcast_to(flag, np.shape(leaf.value)))
    return held


def parameter_names(model: PyTree, fixed: Fixed = ()) -> tuple[str, ...]:
    """The free coordinates of `model`, in the order of scores and covariance matrices.

    A simplex drops its last free entry, and a covariance keeps its lower triangle.

    Args:
        model: any model.
        fixed: what to leave out: paths of fields (`"base.noise_var"`) or of single entries
            (`"coef[0]"`), or a tree like the model that is true where an entry is fixed.

    Returns:
        One name for each free coordinate.

    Examples:
        >>> model = ssm.Regression(ssm.LocalLevel(), coef=[0.0, 0.0])
        >>> ssm.parameter_names(model, fixed=["base.noise_var"])
        ('base.level_var', 'coef[0]', 'coef[1]')
    """
    names = model._entry_names() if hasattr(model, "_entry_names") else {}
    return layout_of(with_array_leaves(model), fixed, names).names(names)

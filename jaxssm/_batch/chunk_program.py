"""The compiled program that computes one chunk of a job's members, and the size of that chunk."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxssm._compilation.program import Runner, is_debugging, program
from jaxssm._numerics.arrays import is_key
from jaxssm._numerics.plan import on_cpu
from jaxssm._numerics.platform import INLINE, Effort

# A program that the compiler refuses as too large is taken to need this many times its budget.
_EXCESS_IF_REFUSED = 8


class ChunkProgram:
    """`member(shared, index, item)` for the rows of a chunk, compiled on the calling thread.

    Attributes:
        capacity: the rows of a chunk on each device. It is the one asked for, unless the program
            would then need more than a given `budget` of bytes.
    """

    def __init__(
        self,
        member: Callable,
        shared: PyTree,
        items: PyTree,
        mesh: Mesh | None,
        capacity: int,
        budget: int | None,
    ) -> None:
        self.member, self.items, self.mesh, self.capacity = member, items, mesh, capacity
        self.shared, self.run = on_devices(shared, mesh, PartitionSpec()), _run_chunk
        while not is_debugging():
            compiled = self._compiled(may_fail=budget is not None and self.capacity > 1)
            if compiled is None:
                excess = _EXCESS_IF_REFUSED
            elif budget is None or self.capacity == 1 or compiled.peak_bytes() <= budget:
                self.run = compiled.run
                break
            else:
                excess = compiled.peak_bytes() / budget
            # Powers of two let jobs of a similar size share the program.
            self.capacity = 1 << max(int(self.capacity / excess).bit_length() - 1, 0)

    def work(self, indices: Int[np.ndarray, " rows"]) -> Callable[[], PyTree]:
        """A function that computes these members, whose arguments are on the devices already."""
        return functools.partial(self.run, *self._arguments(indices))

    def own_mesh(self) -> contextlib.AbstractContextManager:
        """A context that sets the job's flat mesh, with which the caller's own would conflict."""
        return contextlib.nullcontext() if self.mesh is None else jax.set_mesh(self.mesh)

    def _arguments(self, indices: Int[np.ndarray, " rows"]) -> tuple:
        rows = (indices.astype(np.int32), jax.tree.map(lambda x: x[indices], self.items))
        rows = on_devices(rows, self.mesh, PartitionSpec("members"))
        return self.member, self.shared, *rows, self.mesh

    def _compiled(self, may_fail: bool) -> Runner | None:
        """The program, or `None` if it `may_fail` and the compiler finds the device too small."""
        given = self._arguments(np.zeros(self.capacity * getattr(self.mesh, "size", 1), int))
        try:
            with self.own_mesh():
                return _run_chunk.compiled_for(*given, effort=Effort.FULL)
        except jax.errors.JaxRuntimeError as error:
            if may_fail and "RESOURCE_EXHAUSTED" in str(error):
                return None
            raise


def _on_one_device(member: Callable, shared: PyTree, indices: Array, items: PyTree) -> PyTree:
    """The arrays of each member's result. Rows whose index is negative are padding."""

    def one(index: Array, item: PyTree) -> PyTree:
        return eqx.filter(member(shared, index, item), eqx.is_array)

    if not on_cpu():
        return jax.vmap(one)(jnp.maximum(indices, 0), items)
    once = jax.jit(one, inline=INLINE)
    shapes = jax.eval_shape(once, *jax.tree.map(lambda x: x[0], (indices, items)))
    blank = jax.tree.map(lambda x: jnp.zeros((len(indices), *x.shape), x.dtype), shapes)

    def fill(row: Array, results: PyTree) -> PyTree:
        result = once(*jax.tree.map(lambda x: x[row], (indices, items)))
        return jax.tree.map(lambda rows, x: rows.at[row].set(x), results, result)

    return lax.fori_loop(0, jnp.sum(indices >= 0), fill, blank)


@program("a batch")
def _run_chunk(
    member: Callable, shared: PyTree, indices: Array, items: PyTree, mesh: Mesh | None
) -> PyTree:
    """Compute one chunk. Random keys in the results become raw bits, which NumPy can hold."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def local(arrays: PyTree, indices: Array, items: PyTree) -> PyTree:
        results = _on_one_device(member, eqx.combine(arrays, rest), indices, items)
        return jax.tree.map(lambda x: jax.random.key_data(x) if is_key(x) else x, results)

    if mesh is None:
        return local(arrays, indices, items)
    whole, split = PartitionSpec(), PartitionSpec("members")
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split, split), out_specs=split, check_vma=False
    )
    return lax.with_sharding_constraint(spread(arrays, indices, items), NamedSharding(mesh, whole))


def on_devices(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    """Put arrays on the default device, or on the mesh by `spec`. Each process has them whole."""

    def place(x: Any) -> Any:
        if not eqx.is_array(x) or mesh is None:
            return jax.device_put(x) if isinstance(x, np.ndarray | np.generic) else x
        if is_key(x):
            bits = place(jax.random.key_data(x))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(x))
        host, sharding = np.asarray(x), NamedSharding(mesh, spec)
        return jax.make_array_from_callback(host.shape, sharding, lambda part: host[part])

    return jax.tree.map(place, tree)


def flat_mesh(mesh: Any) -> Mesh | None:
    """The devices of the user's `mesh` along one axis, or `None` if they gave none."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, but is {mesh!r}.")
    return None if mesh is None else Mesh(mesh.devices.ravel(), ("members",))

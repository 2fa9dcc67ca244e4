"""How compiled code, which cannot raise an error, reports that something went wrong."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxssm._data.labels import Labels
from jaxssm._numerics.arrays import describe, is_traced, select, without_compiling

from .status_codes import REGISTERED, Severity, meaning_of
from .status_codes import StatusCode as StatusCode


class Status(eqx.Module):
    """The outcome of a computation, as arrays, so that it passes through `jit` and `vmap`.

    Compare it with a `StatusCode`, test `ok`, or print it for the reason.

    Attributes:
        code: a `StatusCode`.
        step: the first time step concerned, counted from 0, or -1.
        unit: the first unit of a panel concerned, counted from 0, or -1.

    Examples:
        >>> status = ssm.filter(ssm.LocalLevel(), [1.0, 2.0, 3.0]).status
        >>> print(status.ok, status == ssm.StatusCode.OK, status.message)
        True True All is well.
    """

    code: Int[Array, "*batch"]
    step: Int[Array, "*batch"]
    unit: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether there is nothing to report."""
        return self == StatusCode.OK

    @property
    def message(self) -> str:
        """What happened and what to do. For a batch, how many members had each outcome."""
        if np.ndim(self.code) == 0:
            return explain(self, Labels())
        codes, counts = np.unique(np.asarray(self.code), return_counts=True)
        return ", ".join(f"{n} {meaning_of(c).name}" for c, n in zip(codes, counts, strict=True))

    def __eq__(self, other: object) -> Any:
        if isinstance(other, int):
            return without_compiling(lambda xp, code: code == int(other), self.code)
        return eqx.tree_equal(self, other)

    def __ne__(self, other: object) -> Any:
        return without_compiling(lambda xp, equal: xp.logical_not(equal), self == other)

    def __hash__(self) -> int:
        return hash(int(self.code))

    def __bool__(self) -> bool:
        raise TypeError("A Status is neither true nor false: test `status.ok`.")

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Status({describe(self.code)})"
        batched = np.ndim(self.code) > 0
        return f"Status({self.message if batched else StatusCode(int(self.code)).name})"

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.code) > 0:
            return repr(self)
        return f"{StatusCode(int(self.code)).name}: {self.message}"


def status_if(failed: Any, code: StatusCode) -> Status:
    """The status `code` if something failed, and OK otherwise. It works on traced values.

    Args:
        failed: one flag, or a vector with a flag for each time step.
        code: a member of `StatusCode`, or a result of `register_status`.

    Returns:
        A `Status`, which holds the first step that failed if `failed` is a vector.

    Examples:
        >>> status = ssm.extend.status_if([False, False, True], ssm.StatusCode.OVERFLOW)
        >>> status, int(status.step)
        (Status(OVERFLOW), 2)
    """
    failed = jnp.asarray(failed)
    nowhere = jnp.int32(-1)
    step = nowhere
    if failed.ndim == 1:
        steps = jnp.arange(len(failed), dtype=jnp.int32)
        step = jnp.where(failed.any(), steps.min(where=failed, initial=len(failed)), nowhere)
    return Status(jnp.where(failed.any(), jnp.int32(code), jnp.int32(0)), step, nowhere)


def ok_status() -> Status:
    """The status for a computation that cannot fail.

    Returns:
        A `Status` that is OK.

    Examples:
        >>> ssm.extend.ok_status()
        Status(OK)
    """
    return status_if(False, StatusCode.OK)


def status_of_units(failed: Bool[Array, " units"], code: StatusCode) -> Status:
    """`code` for the first unit that failed, else OK."""
    status = status_if(failed, code)
    return Status(status.code, status.unit, status.step)


def _is_none_of(status: Status, numbers: list[int]) -> Bool[Array, "..."]:
    """Whether the code is not among `numbers`.

    They are held as the bits of 32-bit words, because XLA would not fuse a lookup in a table.
    """
    code, bits = status.code.astype(np.uint32), jnp.uint32(0)
    for word in sorted({number // 32 for number in numbers}):
        members = sum(1 << number % 32 for number in numbers if number // 32 == word)
        bits |= jnp.uint32(members) >> (code - np.uint32(32 * word))
    return bits & 1 == 0


def is_fatal(status: Status) -> Bool[Array, "..."]:
    """Whether the status leaves no result."""
    return _is_none_of(status, [n for n, x in REGISTERED.items() if x.severity <= Severity.DOUBT])


def without_provisional(status: Status) -> Status:
    """`status`, or OK if it is one that more data can clear."""
    provisional = [number for number, meaning in REGISTERED.items() if meaning.provisional]
    return select(_is_none_of(status, provisional), status, ok_status())


def first_failure(*statuses: Status) -> Status:
    """Choose the first status that leaves no result, or else the first that is not OK.

    Args:
        *statuses: with causes before their effects. A doubt never hides a failure, wherever the
            two stand in the list.

    Returns:
        One of `statuses`.

    Examples:
        >>> from jaxssm.extend import first_failure, status_if
        >>> doubt, failure = ssm.StatusCode.LOST_PRECISION, ssm.StatusCode.OVERFLOW
        >>> first_failure(status_if(True, doubt), status_if(True, failure))
        Status(OVERFLOW)
    """
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = _first_of_two(status, result, len(REGISTERED))
    return result


@functools.partial(jax.jit, static_argnums=2)
def _first_of_two(first: Status, second: Status, codes: int) -> Status:
    """A program does this dozens of times, so it is traced once for each number of `codes`."""
    return select(first.ok | (is_fatal(second) & ~is_fatal(first)), second, first)


def gravest_position(statuses: Status) -> Int[Array, ""]:
    """Where the gravest of a batch of statuses first occurs, in flat order."""
    ranked = np.array(sorted(REGISTERED, key=lambda n: -REGISTERED[n].severity), np.int32)
    return jnp.argmin(jnp.argmax(statuses.code.reshape(-1, 1) == ranked[None], axis=1))


def worst_unit(statuses: Status) -> Status:
    """One status for a panel: the gravest, in the first unit that has it."""
    unit = gravest_position(statuses)
    status = jax.tree.map(lambda x: x[unit], statuses)
    return Status(status.code, status.step, jnp.where(status.ok, -1, unit).astype(jnp.int32))


def explain(status: Status, labels: Labels) -> str:
    """The message of one status, with the user's own labels for its step and its unit."""
    place = ""
    for words, position, names in (
        ("at step", int(status.step), labels.index),
        ("in unit", int(status.unit), labels.units),
    ):
        if position >= 0:
            place += f" {words} {position}" + ("" if names is None else f" ({names[position]})")
    return meaning_of(int(status.code)).message.replace("{place}", place)

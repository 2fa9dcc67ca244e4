"""The two plans of computation: one that suits a CPU, and one that suits a GPU or a TPU.

A CPU compiles a small loop into one kernel, and branches for free. An accelerator launches a kernel
for each operation, and must copy every condition to the host. So its plan batches whatever it can,
and keeps conditions out of the steps of a scan. Both plans give the same answers, up to rounding.
"""

import contextlib
import os
from collections.abc import Callable, Iterable
from typing import Any

import jax
from jax import lax
from jax.core import Tracer
from jaxtyping import PyTree

from . import loops
from .arrays import select
from .faults import check_choice

_PLANS = ("cpu", "accelerator")


def _plan_of_environment() -> str | None:
    if name := os.environ.get("JAXSSM_PLAN"):
        check_choice("JAXSSM_PLAN", name, _PLANS)
    return name or None


# `jit` traces a function again for each value of this. `None` leaves the choice to the device.
_FORCED: Any = jax.make_user_context(_plan_of_environment())


def execution_plan(name: str) -> contextlib.AbstractContextManager:
    """A context in which jaxssm follows the plan for this kind of device, on whatever device.

    By default the plan follows the device that a computation runs on. Force one to compare them, or
    when your own `jit` will run on another kind of device than JAX's default. The environment
    variable `JAXSSM_PLAN` takes the same names, and is read at import.

    Args:
        name: `"cpu"`, or `"accelerator"` for a GPU or a TPU.

    Returns:
        A context manager, which affects only the thread that enters it.

    Examples:
        >>> with ssm.execution_plan("accelerator"):
        ...     print(f"{ssm.log_likelihood(ssm.LocalLevel(), [1, 2, 3]):.4f}")
        -4.2965
    """
    check_choice("name", name, _PLANS)
    return _FORCED(name)


def default_platform() -> str:
    """The platform of the device that JAX computes on when no array says otherwise."""
    device = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def on_cpu() -> bool:
    """Whether to follow the plan for a CPU."""
    return (_FORCED.value or default_platform()) == "cpu"


def planned_for(devices: Iterable[Any]) -> contextlib.AbstractContextManager:
    """A context with the plan that suits these devices, if there are any and no plan is forced."""
    device = next(iter(devices), None)
    if device is None or _FORCED.value is not None or (device.platform == "cpu") == on_cpu():
        return contextlib.nullcontext()
    return _FORCED("accelerator" if on_cpu() else "cpu")


def devices_of(tree: PyTree) -> Iterable[Any]:
    """The devices to which arrays of `tree` are committed. A computation on them runs there."""
    arrays = (x for x in jax.tree.leaves(tree) if not isinstance(x, Tracer))
    return (device for x in arrays if getattr(x, "committed", False) for device in x.devices())


def sweep(function: Callable[[Any], PyTree], items: PyTree) -> PyTree:
    """Map a long computation over a leading axis: by `lax.map` on a CPU, and otherwise by `vmap`.

    A CPU runs many small compiled loops faster than one batched loop, and in less memory.
    """
    return lax.map(function, items) if on_cpu() else jax.vmap(function)(items)


def branch(flag: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """A `cond` for the step of a scan. An accelerator computes both results and keeps one.

    So each branch must have finite derivatives even where it is not chosen.
    """
    return loops.cond(flag, if_true, if_false) if on_cpu() else select(flag, if_true(), if_false())

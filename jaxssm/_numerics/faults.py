"""Checks of the user's values and arguments, and the library's warnings."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .arrays import is_traced


class Fault(NamedTuple):
    """One requirement on the values of a data set or a model, and where it is broken.

    The same check then works in both settings. Outside a trace, a broken requirement raises a
    `ValueError`. Under `jit` or `vmap`, where values cannot be read, it sets a status.

    Args:
        broken: a boolean or a boolean array of any shape, true wherever the requirement fails. It
            may be traced.
        message: a function without arguments that returns the text of the error. It is called only
            if the requirement is broken and not traced, so it may read the values.

    Examples:
        >>> rate = -1.0
        >>> fault = ssm.extend.Fault(rate <= 0, lambda: f"`rate` must be positive, but is {rate}.")
        >>> fault.broken, fault.message()
        (True, '`rate` must be positive, but is -1.0.')
    """

    broken: Any
    message: Callable[[], str]


def raise_first(faults: Iterable[Fault]) -> None:
    """Raise for the first fault that is present, passing over those that are traced."""
    for fault in faults:
        if not is_traced(fault.broken) and np.any(fault.broken):
            raise ValueError(fault.message())


def any_fault(faults: Iterable[Fault]) -> Bool[Array, ""]:
    """Whether any fault is present, as a JAX value that may be traced."""
    found = jnp.array(False)
    for fault in faults:
        found = found | jnp.any(fault.broken)
    return found


class FitWarning(UserWarning):
    """The warning that a fit did not converge, or that some parameters have no standard error.

    `fit` and `fit_batch` give it outside a trace. Under `jit` or `vmap` nothing can warn, so read
    the `status` of the result.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ssm.FitWarning)  # A failed fit raises in this block.
    """


class AccuracyWarning(UserWarning):
    """The warning that a likelihood or a state estimate is impossible, or cannot be trusted.

    A verb gives it outside a trace when its `status` is not OK. It also marks data that may have
    been misread, such as unevenly spaced dates whose rows are taken as consecutive steps.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", ssm.AccuracyWarning)  # A doubt raises in this block.
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's line, however deep in the package the call is."""
    package = str(Path(__file__).parents[1] / "_")
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}, but is {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Convert `value` to an `int` of at least `least`. It sets a shape, so it cannot be traced.

    Args:
        name: the argument's name, for an error.
        value: a whole number.
        least: the smallest that is allowed.

    Returns:
        The number.

    Examples:
        >>> ssm.extend.check_count("states", 3.0)
        3
    """
    if is_traced(value):
        raise TypeError(f"`{name}` decides shapes, so it cannot be traced.")
    numeric = np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"
    if not (numeric and least <= value < math.inf and value == int(value)):
        raise ValueError(f"`{name}` must be a whole number from {least}, but is {value!r}.")
    return int(value)


def check_key(key: Any) -> None:
    """Raise unless `key` is one JAX random key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ()
    if not (typed or (dtype == "uint32" and shape == (2,))):
        raise TypeError(f"`key` must be one JAX key, such as jax.random.key(0), but is {key!r}.")

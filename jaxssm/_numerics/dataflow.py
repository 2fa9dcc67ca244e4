"""Finding which inputs of a traced function reach each output, and whether they do so smoothly.

JAX gives a rounding or a comparison the derivative zero. That is right for the function, but wrong
for its expectation over random numbers, which is what a pathwise derivative is meant to estimate.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

NOISE = 1
"""The bit of the random numbers. Each input that is followed has a higher bit."""

_COMPARISONS = {"lt", "le", "gt", "ge"}
_ROUNDINGS = {"floor", "ceil", "round", "argmax", "argmin"}
_TESTS = {"eq", "ne", "sign", "rem"}
_REARRANGEMENTS = {"broadcast_in_dim", "convert_element_type", "reshape", "neg", "copy"}
_CALLS = {"jit", "closed_call", "core_call", "remat2", "checkpoint"}


class Flow(NamedTuple):
    """The inputs on which a value depends, as sets of bits.

    Attributes:
        smooth: those that reach it through operations with derivatives.
        branch: those that reach it through a test or a rounding, which may make it jump.
        jump: those that decide a random choice or a random whole number, so that it does jump.
        is_nonfinite: 1 for a constant that is NaN or infinite, as a guard returns.
    """

    smooth: int = 0
    branch: int = 0
    jump: int = 0
    is_nonfinite: int = 0

    @property
    def sources(self) -> int:
        """All the inputs that reach it."""
        return (self.smooth | self.branch | self.jump) & ~NOISE

    def broken(self, *, certainly: bool) -> "Flow":
        """The flow after an operation that has no derivative."""
        noise, lost = self.smooth & NOISE, self.smooth & ~NOISE
        if certainly:
            return Flow(noise, self.branch, self.jump | lost)
        return Flow(noise, self.branch | lost, self.jump)


def joined(flows: Sequence[Flow]) -> Flow:
    """The flow of a value that depends on all of these."""
    return functools.reduce(lambda a, b: Flow(*map(int.__or__, a[:3], b[:3])), flows, Flow())


def follow(jaxpr: Any, inputs: Sequence[Flow], constants: Sequence[Flow] = ()) -> list[Flow]:
    """The flow of each output. A function with a custom derivative is taken to be smooth."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    known = dict(zip(jaxpr.constvars, constants, strict=False))
    known |= zip(jaxpr.invars, inputs, strict=True)

    def read(variables: Sequence[Any]) -> list[Flow]:
        return [_constant(x) if isinstance(x, Literal) else known.get(x, Flow()) for x in variables]

    for equation in jaxpr.eqns:
        known |= zip(equation.outvars, _results(equation, read(equation.invars)), strict=True)
    return read(jaxpr.outvars)


def _constant(literal: Any) -> Flow:
    is_float = jnp.issubdtype(literal.aval.dtype, jnp.floating)
    return Flow(is_nonfinite=int(is_float and not np.isfinite(literal.val).any()))


def _results(equation: Any, given: list[Flow]) -> list[Flow]:
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS:
        return follow(parameters.get("jaxpr") or parameters["call_jaxpr"], given)
    if name == "cond":
        branches = (follow(x, given[1:]) for x in parameters["branches"])
        return [joined([given[0], *flows]) for flows in zip(*branches, strict=True)]
    if name == "scan":
        return _scan(equation, given)
    if name == "while":
        return _while(parameters, given)
    if name in ("eq", "ne") and equation.invars[0] is equation.invars[1]:
        name = "is_finite"  # This is how a value is tested for NaN.
    return [_operation(name, given, x.aval.dtype) for x in equation.outvars]


def _operation(name: str, given: list[Flow], dtype: Any) -> Flow:
    flow = joined(given)
    is_random, is_whole = bool(flow.smooth & NOISE), jnp.issubdtype(dtype, jnp.integer)
    has_nonfinite = any(x.is_nonfinite for x in given)
    if name in _REARRANGEMENTS and has_nonfinite:
        return given[0]
    # A guard marks values as impossible. The edge that this makes is found by experiment.
    if name == "select_n" and has_nonfinite:
        return joined(given[1:])
    if name == "is_finite" or (name in _TESTS and has_nonfinite):
        return flow._replace(smooth=flow.smooth & NOISE)
    if name in _COMPARISONS:
        return flow.broken(certainly=Flow(NOISE) in given)
    if name in _ROUNDINGS or (is_whole and name.startswith(("convert_element_type", "random_"))):
        return flow.broken(certainly=is_random)
    if name in _TESTS or (is_whole and name in ("sort", "top_k", "bitcast_convert_type")):
        return flow.broken(certainly=False)
    return flow


def _settled(body: Any, before: list[Flow], carry: list[Flow], after: list[Flow]) -> list[Flow]:
    """The outputs of a loop's body once its carry, which comes first, takes in nothing more."""
    while True:
        outputs = follow(body, [*before, *carry, *after])
        if (wider := [joined(x) for x in zip(carry, outputs, strict=False)]) == carry:
            return [*carry, *outputs[len(carry) :]]
        carry = wider


def _scan(equation: Any, given: list[Flow]) -> list[Flow]:
    body = getattr(equation.params["jaxpr"], "jaxpr", equation.params["jaxpr"])

    def unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))

    end = unstacked(equation.invars, body.invars)
    start = end - unstacked(equation.outvars, body.outvars)
    return _settled(body, given[:start], given[start:end], given[end:])


def _while(parameters: dict[str, Any], given: list[Flow]) -> list[Flow]:
    first = parameters["cond_nconsts"]
    second = first + parameters["body_nconsts"]
    carry = _settled(parameters["body_jaxpr"], given[first:second], given[second:], [])
    (test,) = follow(parameters["cond_jaxpr"], [*given[:first], *carry])
    # A loop that runs for a random number of steps, as a sampler's does, makes its result jump.
    test = test._replace(jump=test.jump | test.branch) if test.smooth & NOISE else test
    return [joined([x, test]) for x in carry]

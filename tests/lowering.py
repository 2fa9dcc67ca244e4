"""Lowering the plan for an accelerator, and reading the program for what would stall one."""

import functools

import jax

import jaxssm as ssm


def lowered_for_accelerators(function, *arguments):
    """The program for a GPU, after checking that there is one for a TPU.

    They are lowered apart, since one program for both would branch on the platform.
    """
    with ssm.execution_plan("accelerator"):
        traced = jax.jit(function).trace(*arguments)
        traced.lower(lowering_platforms=("tpu",))
        return traced.lower(lowering_platforms=("cuda",))


def _children(operation):
    return [x.operation for region in operation.regions for block in region for x in block]


def _is_scan(operation):
    """Whether this is a loop that tests only an integer counter against a constant."""
    if operation.name != "stablehlo.while":
        return False
    names = [x.operation.name for x in operation.regions[0].blocks[0]]
    if names != ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]:
        return False
    constant = operation.regions[0].blocks[0].operations[0]
    return str(constant.results[0].type) in ("tensor<i32>", "tensor<i64>")


def conditions_in_scans(lowered):
    """The conditionals and data-dependent loops that some step of a scan holds, by their names."""
    module = lowered.compiler_ir("stablehlo").operation
    functions = {x.attributes["sym_name"].value: x for x in _children(module)}

    @functools.cache
    def in_function(name, inside):
        return found_in(functions[name], inside)

    def found_in(operation, inside):
        if operation.name == "func.call":
            return in_function(operation.attributes["callee"].value, inside)
        is_scan = _is_scan(operation)
        tests = operation.name in ("stablehlo.case", "stablehlo.if", "stablehlo.while")
        own = [operation.name] if inside and tests and not is_scan else []
        return own + [y for x in _children(operation) for y in found_in(x, inside or is_scan)]

    return in_function("main", False)

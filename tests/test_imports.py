"""Imports run one way: down the layers, never between families, and never in a circle."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import jaxssm

pytestmark = pytest.mark.any_compiler

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxssm").rglob("*.py")
}
FOUNDATION = ["_numerics", "_compilation", "_data", "_parameters", "_core"]
GENERAL = [*FOUNDATION, "_io", "_estimation", "_inference", "_batch", "_training"]


def imports_of(module):
    """Each module of jaxssm that this one imports, and the name taken from it.

    The whole syntax tree is read, so imports in functions and under TYPE_CHECKING count too.
    """
    package = module if FILES[module].name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from ((alias.name, "") for alias in node.names if alias.name in FILES)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for name in (alias.name for alias in node.names if base in FILES):
                yield (f"{base}.{name}", "") if f"{base}.{name}" in FILES else (base, name)


IMPORTS = {module: list(imports_of(module)) for module in FILES}
EDGES = [(module, target) for module, found in IMPORTS.items() for target, _ in found]


def layer_of(module):
    parts = [*module.split("."), "", ""]
    return f"_families.{parts[2]}" if parts[1] == "_families" else parts[1]


def test_no_import_is_part_of_a_cycle():
    assert ("jaxssm._core.model", "jaxssm._core.method") in EDGES
    graph = {module: {target for target, _ in found} for module, found in IMPORTS.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def test_a_layer_imports_only_those_below_it_and_none_imports_a_family():
    for module, target in EDGES:
        layer = layer_of(module)
        if layer in GENERAL:
            assert layer_of(target) in GENERAL[: GENERAL.index(layer) + 1], (module, target)
        elif layer.startswith("_families"):
            assert layer_of(target) in [*FOUNDATION, "extend", layer], (module, target)


def test_kernels_know_no_method_and_no_concrete_model():
    for module, target in EDGES:
        if ".kernels." in module and layer_of(target) == layer_of(module):
            assert target.split(".")[3] in ("kernels", "protocol", "statuses"), (module, target)


def test_no_module_imports_a_private_name():
    private = [(module, x) for module, found in IMPORTS.items() for _, x in found if x[:1] == "_"]
    assert private == []


def test_the_family_of_discrete_states_is_built_from_public_names_alone():
    public = [getattr(x, name) for x in (jaxssm, jaxssm.extend) for name in x.__all__]
    for module, found in IMPORTS.items():
        for target, name in found if layer_of(module) == "_families.discrete" else ():
            if layer_of(target) != layer_of(module):
                item = getattr(importlib.import_module(target), name)
                assert any(item is x for x in public), (module, name)

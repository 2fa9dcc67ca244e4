"""The shape of the package: its layers, its tour and its manual."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import jaxssm
from jaxssm.__main__ import main

PACKAGE = Path(jaxssm.__file__).parent
ROOT = Path(__file__).parents[1]
MAY_IMPORT = {
    "_core": set(),
    "_linear": {"_core"},
    "_mixture": {"_core"},
    "_nonlinear": {"_core"},
    "_multiplicative": {"_core"},
    "_diffusion": {"_core"},
    "_report": {"_core"},
    "_estimation": {"_core", "_report"},
    "_batch": {"_core", "_estimation", "_report"},
    "datasets": {"_core"},
}


def layers_imported_by(path):
    tree = ast.parse(path.read_text())
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
            continue
        for item in ast.walk(node):
            if isinstance(item, ast.ImportFrom) and item.level == 2:
                yield item.module.split(".")[0]


def test_imports_run_one_way():
    for path in PACKAGE.glob("*/*.py"):
        assert set(layers_imported_by(path)) <= MAY_IMPORT[path.parent.name], path


@pytest.mark.slow
def test_the_tour_runs(capsys):
    main()
    assert "15098.5" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["README.md", *sorted(map(str, Path("docs").glob("*.md")))])
def test_links_in_the_manual_lead_somewhere(page):
    path = ROOT / page
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text()):
        assert (path.parent / target).exists(), target


def public_api():
    """Every public name, with its parameters, their defaults and its public members."""

    def signature(function):
        parameters = inspect.signature(function).parameters.values()
        kept = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
        return re.sub(r"<.*? at 0x\w+>", "...", str(inspect.Signature(kept))).replace("self, ", "")

    for module in (jaxssm, jaxssm.plot, jaxssm.datasets):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(item):
                yield path + signature(item)
            elif item is jaxssm.StatusCode:
                yield from (f"{path}.{code.name} = {code.value}" for code in item)
            elif dataclasses.is_dataclass(item) and not inspect.isabstract(item):
                yield path + signature(item.__init__)
                yield from (
                    f"{path}.{f.name}"
                    for f in dataclasses.fields(item)
                    if not f.name.startswith("_")
                )
            else:
                yield path


def test_released_names_and_signatures_are_kept():
    recorded = (ROOT / "tests" / "public_api.txt").read_text().splitlines()
    assert list(public_api()) == recorded, (
        "Add new names to public_api.txt. Released ones must stay."
    )

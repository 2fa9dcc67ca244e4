"""What users see of the package: its public names, its tour and its manual."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import jaxssm
from jaxssm.__main__ import main

ROOT = Path(__file__).parents[1]
PUBLIC_MODULES = (jaxssm, jaxssm.plot, jaxssm.datasets, jaxssm.extend)


@pytest.mark.slow
def test_the_tour_runs(capsys):
    main()
    assert "15098.5" in capsys.readouterr().out


@pytest.mark.parametrize("page", ["README.md", *sorted(map(str, Path("docs").glob("*.md")))])
def test_links_in_the_manual_lead_somewhere(page):
    path = ROOT / page
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text()):
        assert (path.parent / target).exists(), target


REFERENCE = dict(
    re.findall(r"::: (\S+)\n((?: .*\n)*)", (ROOT / "docs" / "reference.md").read_text())
)


def shown_methods(path, kind):
    """The methods of a class that the reference shows, with their names."""
    listed = re.search(r"\bmembers: \[(.*?)\]", REFERENCE[path], re.DOTALL)
    own = [name for name in vars(kind) if not name.startswith("_")]
    for name in re.findall(r"\w+", listed[1]) if listed else own:
        member = getattr(kind, name)
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield name, member


def public_api():
    """Every public name, with its parameters, their defaults and its public members."""

    def signature(function):
        parameters = inspect.signature(function).parameters.values()
        kept = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
        return re.sub(r"<.*? at 0x\w+>", "...", str(inspect.Signature(kept))).replace("self, ", "")

    for module in PUBLIC_MODULES:
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isfunction(item):
                yield path + signature(item)
            elif item is jaxssm.StatusCode:
                yield from (f"{path}.{code.name} = {code.value}" for code in item)
            elif module is jaxssm.extend:
                yield path
                yield from (f"{path}.{x}{signature(f)}" for x, f in shown_methods(path, item))
                attributes = inspect.get_annotations(item) or getattr(item, "__members__", ())
                yield from (f"{path}.{x}" for x in attributes)
            elif dataclasses.is_dataclass(item) and not inspect.isabstract(item):
                yield path + signature(item.__init__)
                yield from (
                    f"{path}.{f.name}"
                    for f in dataclasses.fields(item)
                    if not f.name.startswith("_")
                )
            else:
                yield path


def parameters_of(line):
    """The positional and the keyword-only parameters in a recorded signature."""
    listed = line.partition("(")[2].removesuffix(")")
    positional, _, keywords = re.sub(r"(^|, )\*(, |$)", "|", listed).partition("|")
    return [re.split(r", (?=\**\w+(?:=|, |$))", x) if x else [] for x in (positional, keywords)]


def still_serves(new, old):
    """Whether every call that suits the `old` signature means the same under the `new` one."""
    (first, named), (old_first, old_named) = parameters_of(new), parameters_of(old)
    kept = all(x == y or x.startswith(f"{y}=") for x, y in zip(first, old_first, strict=False))
    added = [*first[len(old_first) :], *(x for x in named if x not in old_named)]
    optional = all("=" in x for x in added)
    return kept and optional and len(first) >= len(old_first) and set(old_named) <= set(named)


def test_released_names_and_signatures_are_kept():
    """The file only grows: a signature that gains an argument gets a line below its old one."""
    recorded = (ROOT / "tests" / "public_api.txt").read_text().splitlines()
    latest = {line.partition("(")[0]: line for line in recorded}
    assert list(dict.fromkeys(public_api())) == list(latest.values()), (
        "Add new names to public_api.txt. Released ones must stay."
    )
    for line in recorded:
        assert still_serves(latest[line.partition("(")[0]], line), line
    for broken in ("f(a, c=1, b=2)", "f(a, b=3)", "f(a, b=2, *, c)", "f(a)"):
        assert not still_serves(broken, "f(a, b=2)")


def public_items():
    for module in PUBLIC_MODULES:
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def docstring_faults(path, function, needs_example):
    text = inspect.getdoc(function) or ""
    section = re.search(r"^Args:\n((?: .*\n?)*)", text, re.MULTILINE)
    described = re.findall(r"^    \**(\w+):", section[1] if section else "", re.MULTILINE)
    if described != [name for name in inspect.signature(function).parameters if name != "self"]:
        yield f"{path}: `Args:` must list the parameters"
    if "\nReturns:\n" not in text:
        yield f"{path}: no `Returns:`"
    if needs_example and "\nExamples:\n    >>> " not in text:
        yield f"{path}: no example"


def test_public_functions_describe_their_arguments_and_results_with_an_example():
    faults = []
    for path, item in public_items():
        if inspect.isfunction(item):
            faults += docstring_faults(path, item, needs_example=True)
        elif inspect.isclass(item) and not path.startswith("jaxssm.extend"):
            for name, method in shown_methods(path, item):
                faults += docstring_faults(f"{path}.{name}", method, needs_example=False)
    assert faults == []


def test_the_reference_shows_every_public_name():
    for path, item in public_items():
        shown = {path, path.rpartition(".")[0]} & (REFERENCE.keys() - {"jaxssm"})
        assert shown or inspect.ismodule(item), path

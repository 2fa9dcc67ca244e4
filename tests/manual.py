"""Run the Python examples of the README and the manual, page by page, for `make docs`."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PREAMBLE = "import jax, jax.numpy as jnp, numpy as np, jaxssm as ssm\nkey = jax.random.key(0)"


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names, blocks = {}, re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)
    exec(PREAMBLE, names)
    for language, text in blocks:
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text":
            # The number of steps can differ by rounding.
            shown, found = (re.sub(r"Steps: +\d+", "", x).split() for x in (text, printed))
            assert shown == found
    assert len(names) > 6

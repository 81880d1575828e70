import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import tiba_jax as tiba

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}
EQUATIONS = re.findall(r"^\| (.*) \| `(.*)` \|$", PAGES["equations.md"], re.MULTILINE)


def run_code(page):
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL):
        exec(compile(block, page, "exec"), scope)
    pyplot.close("all")
    return scope


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if "```python" in text])
def test_the_code_runs_and_its_assertions_hold(page):
    assert {"tiba", "VIDE"} & run_code(page).keys()


@pytest.mark.slow
@pytest.mark.parametrize("code", [code for _, code in EQUATIONS], ids=range(len(EQUATIONS)))
def test_every_row_of_the_equation_table_is_solved(code):
    assert tiba.solve(eval(code, run_code("equations.md"))).ok


def test_the_api_page_has_every_public_name_with_its_arguments():
    for name in tiba.__all__:
        assert f"`{name}" in PAGES["api.md"] and getattr(tiba, name).__doc__
        assert f".{name}\n" in PAGES["reference.md"]
    for name, listed in re.findall(r"`(\w+)\((.*?)\)`", PAGES["api.md"]):
        if name in tiba.__all__:
            arguments = [
                part.split("=")[0].strip("*") for part in listed.split(", ") if part != "*"
            ]
            assert arguments == list(inspect.signature(getattr(tiba, name)).parameters)

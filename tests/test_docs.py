"""The manual's snippets print what they say, and its tables match the code."""

import dataclasses
import re
from pathlib import Path

import pytest

from dfo_core import Result, Status
from dfo_core.methods.table import METHODS
from dfo_core.options import Options
from pyomo_dfo._legacy_solver import _ENDINGS
from pyomo_dfo._solver import _CONDITIONS

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}
SNIPPETS = {
    f"{name}-{k}": code
    for name, text in PAGES.items()
    for k, code in enumerate(re.findall(r"```python\n(.*?)```", text, re.S))
}


def rows(text):
    """The table rows that begin with a name in backticks, by that name."""
    cells = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("| `")
    )
    return {first: rest for first, *rest in cells}


@pytest.mark.parametrize("name", SNIPPETS)
def test_a_snippet_prints_what_its_comment_says(name, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(SNIPPETS[name], {"__name__": "snippet"})
    assert capsys.readouterr().out.splitlines() == re.findall(r"^print\(.*\)  # (.*)$", SNIPPETS[name], re.M)


def test_the_options_page_matches_the_code():
    options, statuses = map(rows, PAGES["options.md"].split("## Statuses"))
    assert {name: cells[0] for name, cells in options.items()} == {
        f.name: repr(f.default) for f in dataclasses.fields(Options)
    }
    assert {name: cells[1:] for name, cells in statuses.items()} == {
        status: [_ENDINGS[status][1].name, _CONDITIONS[status].name] for status in Status
    }


def test_every_method_and_every_attribute_of_a_result_is_described():
    assert list(rows(PAGES["choosing.md"].split("##")[0])) == list(METHODS)
    assert [
        f.name for f in dataclasses.fields(Result) if f"`{f.name}`" not in PAGES["python.md"] and f.name[0] != "_"
    ] == []


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[name]):
        target = (ROOT if name == "README.md" else ROOT / "docs") / (path or name)
        assert target.exists(), path
        headings = re.findall(r"^#+ (.*)", PAGES.get(target.name, ""), re.M)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], (
            anchor
        )


def test_ci_calls_the_test_command_of_the_readme():
    (command,) = [line for line in PAGES["README.md"].splitlines() if "pytest" in line]
    assert command in (ROOT / ".ci/run").read_text()

"""Every example in a docstring, the README, the manual and examples/ runs."""

import doctest
import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import markovnet as mn

ROOT = Path(__file__).parent.parent
MODULES = sorted(
    {
        ".".join([package.__name__, *path.relative_to(package.__path__[0]).with_suffix("").parts]).removesuffix(
            ".__init__"
        )
        for package in (mn, mn.models)
        for path in Path(package.__path__[0]).rglob("*.py")
        if path.parent.name != "distributed"  # it needs PETSc, and has no public names
    }
)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_docstring_examples():
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"mn": mn}, optionflags=doctest.ELLIPSIS)
        for name in MODULES
    ]
    assert sum(result.attempted for result in results) > 100
    assert not any(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, text = {}, page.read_text()
    for code, shown in re.findall(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", text, re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        assert doctest.OutputChecker().check_output(shown, printed, doctest.ELLIPSIS), printed
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_example_scripts(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_a_small_model_loads_no_compiler():
    code = """
import sys, markovnet as mn
assert "scipy" not in sys.modules
m = mn.Model()
n = m.int("n", 0, 9)
m.rule("up", when=n < 9, rate=1, then={n: n + 1})
m.rule("down", when=n > 0, rate=2, then={n: n - 1})
chain = m.build()
chain.stationary().mean(n), chain.transient([1, 1e9]).mean(n), chain.passage(n == 9).mean
assert not {"numba", "llvmlite", "pyamg", "networkx"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr == ""

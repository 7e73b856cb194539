"""Every Python block of the README and the manual runs, and so does every docstring's example."""

import doctest
import inspect
import os
import re
import subprocess
import sys

import pytest
from helpers import ROOT

import jaxgnep as gn
from jaxgnep import collection, plot

PAGES = {
    page.name: "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_page_runs(page, tmp_path):
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    for program in PAGES[page].split("# In another process."):
        command = [sys.executable, "-W", "error::RuntimeWarning", "-c", program]
        subprocess.run(command, cwd=tmp_path, env=environment | {"MPLBACKEND": "agg"}, check=True)


PUBLIC = {
    name: value
    for module in (gn, gn.games, collection, plot)
    for name in module.__all__
    if callable(value := getattr(module, name))
} | {"to_frame": gn.Solution.to_frame}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_its_sections(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert "\nExamples:\n" in text and re.search("^(Args|Attributes):$", text, re.M)
    if "\nArgs:\n" in text:
        signature = inspect.signature(value.__init__ if inspect.isclass(value) else value)
        for argument in signature.parameters.keys() - {"self"}:
            assert re.search(rf"^    \**{argument}: ", text, re.M), argument
        assert ("\nReturns:\n" in text) == (signature.return_annotation is not None)


@pytest.fixture(scope="module")
def definitions():
    """Those at the top of the reference."""
    exec(PAGES["api.md"], names := {})
    return names


@pytest.mark.slow
@pytest.mark.xdist_group("examples")
@pytest.mark.usefixtures("usual_promotion")
@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_s_example_runs(name, definitions):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, definitions, name, None, 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plot.plt.close("all")
    assert tried and not failed


def test_every_public_name_is_in_the_manual():
    listed = re.findall(r"::: jaxgnep\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(listed) == {*gn.__all__, "collection", "plot"}

"""Every Python block of the README and the manual runs, each page in a process of its own."""

import os
import re
import subprocess
import sys

import pytest
from helpers import ROOT

import jaxgnep as gn

PAGES = {
    page.name: "\n".join(blocks)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_page_runs(page, tmp_path):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", PAGES[page]]
    environment = {key: value for key, value in os.environ.items() if key != "XLA_FLAGS"}
    subprocess.run(command, cwd=tmp_path, env=environment | {"MPLBACKEND": "agg"}, check=True)


def test_every_public_name_is_in_the_manual():
    listed = re.findall(r"::: jaxgnep\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(listed) == {*gn.__all__, "collection", "plot"}

"""The examples in the README and the docs run, and the pages are valid reStructuredText."""

import docutils.core
import docutils.nodes
import matplotlib.pyplot as plt
import pytest

import mixreg_sp

from .helpers import ROOT, doubts_ignored

PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst"))]


def examples(page):
    strict = {"halt_level": 2, "syntax_highlight": "none"}
    tree = docutils.core.publish_doctree(
        page.read_text(encoding="utf-8"), settings_overrides=strict
    )
    return [
        block.astext()
        for block in tree.findall(docutils.nodes.literal_block)
        if "python" in block["classes"]
    ]


# test_other_tools.py runs that page, block by block, where each tool is installed.
@pytest.mark.parametrize(
    "page", [p for p in PAGES if p.stem != "other_tools"], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    with doubts_ignored():
        for code in examples(page):
            exec(code, names)
    plt.close("all")
    if page.name in ("README.rst", "guide.rst"):
        assert names["results"].converged


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.rst").read_text(encoding="utf-8")
    modules = (mixreg_sp, mixreg_sp.datasets, mixreg_sp.exceptions, mixreg_sp.simulation)
    assert [name for module in modules for name in module.__all__ if name not in text] == []

"""The manual's examples run, its figures are true, and the docstrings are complete."""

import doctest
import inspect
import pydoc
import re
import runpy
import textwrap
import warnings

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import mixreg_sp
from mixreg_sp import datasets, exceptions, simulation

from .helpers import ROOT, doubts_ignored

README = ROOT / "README.rst"
PAGES = [README, *sorted(ROOT.glob("docs/*.rst")), *sorted(ROOT.glob("docs/guide/*.rst"))]
PYTHON_BLOCK = re.compile(r"^\.\. code(?:-block)?:: python\n((?:\n| .*\n)+)", re.MULTILINE)
PUBLIC = {
    name: getattr(module, name)
    for module in (mixreg_sp, datasets, exceptions, simulation)
    for name in module.__all__
}


@pytest.fixture(scope="module")
def tables():
    return runpy.run_path(ROOT / "docs/tables.py")


def examples(page):
    return [textwrap.dedent(code) for code in PYTHON_BLOCK.findall(page.read_text("utf-8"))]


def public_calls():
    for name, value in PUBLIC.items():
        if inspect.isfunction(value):
            yield name, value
        elif inspect.isclass(value) and not issubclass(value, Exception):
            ours = [base for base in value.__mro__ if base.__module__.startswith("mixreg_sp")]
            for member in (member for base in ours for member in vars(base)):
                if not member.startswith("_") and inspect.isroutine(getattr(value, member)):
                    yield f"{name}.{member}", getattr(value, member)


CALLS = dict(public_calls())
# Users make these themselves. The other classes are only ever returned.
CONSTRUCTORS = {name: PUBLIC[name] for name in ("MixtureOLS", "Scenario")}
WITH_EXAMPLES = {
    name: value
    for name, value in {**PUBLIC, **CALLS}.items()
    if callable(value) and ">>>" in (value.__doc__ or "")
}


def sections(call):
    """The headings of a numpydoc docstring, each with its text."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(call.__doc__), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


# test_other_tools.py runs that page, block by block, where each tool is installed.
@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p.stem != "other_tools"], ids=lambda p: p.stem
)
@pytest.mark.calibration
def test_examples_run_and_warn_only_where_they_say_so(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples(page):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", exceptions.MixtureWarning)
            exec(code, names)
        plt.close("all")
        doubts = [str(w.message) for w in caught if w.category.__name__ in exceptions.__all__]
        assert bool(doubts) == ("# warns" in code), (code, doubts)


def test_the_first_command_raises_no_warning(capsys):
    script = ROOT / "docs/penguins.py"
    runpy.run_path(script)
    assert "Leave-one-out CCP" in capsys.readouterr().out
    assert "warnings" not in script.read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_the_tables_of_results_are_current(page, tables):
    text = page.read_text("utf-8")
    assert tables["renewed"](text) == text, "Run python docs/tables.py"
    assert ".. table of" not in text or page in tables["PAGES"]


def test_a_stale_table_is_replaced_and_the_text_around_it_kept(tables):
    empty = "Before.\n\n.. table of speed\n\nAfter.\n"
    current = tables["renewed"](empty)
    assert current.startswith("Before.\n\n.. table of speed\n\n==")
    assert current.endswith("==\n\nAfter.\n")
    assert tables["renewed"](current.replace("times", "stale")) == current


def test_a_table_shows_its_cells_as_they_are(tables):
    core = pytest.importorskip("docutils.core")
    awkward = pd.DataFrame({"a": ["", "-", "1.", "(a) b"], "b": ["*x*", "y_", "|z|", ""]})
    for frame in (awkward, tables["speed"](), tables["real"](), tables["ablation"]()):
        tree = core.publish_doctree(tables["as_rst"](frame), settings_overrides={"halt_level": 2})
        shown = [cell.astext() for cell in tree.findall(lambda node: node.tagname == "entry")]
        assert shown == [str(cell) for cell in (*frame.columns, *frame.astype(object).values.flat)]


@pytest.mark.calibration
@pytest.mark.parametrize("is_panel", [False, True])
def test_only_normal_errors_invent_classes_in_the_readmes_picture(is_panel):
    chosen = runpy.run_path(ROOT / "docs/false_classes.py")["chosen"]
    with doubts_ignored():
        assert len(chosen(is_panel, "normal").sigma) > len(chosen(is_panel, "kde").sigma) == 1


@pytest.mark.parametrize(
    ("now", "has_drifted"),
    [
        ("x  -0.579  2e-31  n = 45  Iterations: 27  converged", False),
        ("x  -0.590  3e-31  n = 45  Iterations: 26  converged", True),
        ("x   0.578  3e-31  n = 45  Iterations: 26  converged", True),
        ("x  -0.578  3e-12  n = 45  Iterations: 26  converged", True),
        ("x  -0.578  3e-31  n = 44  Iterations: 26  converged", True),
        ("x  -0.578  3e-31  n = 45  Iterations: 26  failed", True),
        ("x  -0.578  3e-31  n = 45  Iterations: 26  converged\nA new warning", True),
    ],
)
def test_a_notebooks_output_may_change_only_in_its_last_digits(now, has_drifted):
    differences = runpy.run_path(ROOT / "docs/stored_outputs.py")["differences"]
    then = "x  -0.578  3e-31  n = 45  Iterations: 26  converged"
    stored, fresh = ({"cells": [{"outputs": [{"text": text}]}]} for text in (then, now))
    assert bool(list(differences(stored, fresh))) == has_drifted


def test_the_plausible_horses_are_those_that_their_script_draws():
    script = runpy.run_path(ROOT / "data/make_simulated_horses.py")
    stored = pd.read_csv(ROOT / "data/simulated_horses_plausible.csv")
    assert_frame_equal(script["draw"](script["PLAUSIBLE_SEED"], script["PLAUSIBLE_LOADS"]), stored)
    assert stored["logviral"].between(0, 10).all()


def test_the_readme_is_plain_restructured_text_with_live_links():
    core, text = pytest.importorskip("docutils.core"), README.read_text("utf-8")
    core.publish_doctree(text, settings_overrides={"halt_level": 2, "syntax_highlight": "none"})
    targets = re.findall(r"<(\S+)>`_", text) + re.findall(r"image:: (\S+)", text)
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_the_reference_lists_every_public_name():
    text = (ROOT / "docs/reference.rst").read_text("utf-8")
    listed = set(re.findall(r"^   (?:\w+\.)?(\w+)$", text, re.MULTILINE))
    # The page takes the exceptions from their module.
    assert listed == set(PUBLIC) - {"datasets", "exceptions", "simulation", *exceptions.__all__}


def test_the_guide_explains_every_warning():
    text = (ROOT / "docs/guide/warnings.rst").read_text("utf-8")
    assert [name for name in exceptions.__all__ if "Warning" in name and name not in text] == []


@pytest.mark.parametrize("name", [*CALLS, *CONSTRUCTORS])
def test_a_public_call_documents_its_parameters_and_its_return(name):
    call = {**CALLS, **CONSTRUCTORS}[name]
    signature, found = inspect.signature(call), sections(call)
    entries = re.findall(r"^(\S[^:\n]*)", found.get("Parameters", ""), re.MULTILINE)
    documented = {word for entry in entries for word in re.findall(r"\w+", entry)}
    # `unknown` catches mistaken keywords, only to refuse them.
    assert documented == set(signature.parameters) - {"self", "unknown"}
    assert "Returns" in found or name in CONSTRUCTORS or signature.return_annotation == "None"


@pytest.mark.parametrize("name", WITH_EXAMPLES)
@pytest.mark.calibration
def test_docstring_examples_run(name):
    value = WITH_EXAMPLES[name]
    names = dict(vars(inspect.getmodule(value)))
    test = doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, None)
    assert doctest.DocTestRunner().run(test).failed == 0


def test_help_on_results_lists_their_methods(results):
    text = pydoc.plain(pydoc.render_doc(results))
    methods = [name.split(".")[1] for name in CALLS if name.startswith("MixtureResults.")]
    assert {"summary", "diagnose", "predict"} <= set(methods)
    assert [name for name in methods if f"{name}(" not in text] == []

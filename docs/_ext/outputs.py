"""Run the Python blocks of the quick start and the guide, and show what each prints and draws."""

import base64
import contextlib
import io
import os
import tempfile
import warnings

import matplotlib.pyplot as plt
from docutils import nodes

PAGES = ("quickstart", "guide/")


def _show_warning(message, category, *_):
    print(f"{category.__name__}: {message}")


def _outputs(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = _show_warning
        exec(code, names)
    if text := printed.getvalue().rstrip():
        yield nodes.literal_block(text, text, language="text", classes=["printed"])
    for number in plt.get_fignums():
        png = io.BytesIO()
        plt.figure(number).savefig(png, format="png", dpi=100)
        uri = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
        yield nodes.image(uri=uri, candidates={"?": uri}, alt="The figure that this code draws")
    plt.close("all")


def _add_outputs(app, doctree):
    if not app.env.docname.startswith(PAGES):
        return
    names = {}
    with tempfile.TemporaryDirectory() as folder, _inside(folder):
        for block in list(doctree.findall(nodes.literal_block)):
            if block.get("language") == "python":
                after = block.parent.index(block) + 1
                block.parent[after:after] = list(_outputs(block.astext(), names))


@contextlib.contextmanager
def _inside(folder):
    """The examples save files. Python 3.10 has no contextlib.chdir."""
    before = os.getcwd()
    os.chdir(folder)
    try:
        yield
    finally:
        os.chdir(before)


def setup(app):
    plt.switch_backend("Agg")
    app.connect("doctree-read", _add_outputs)

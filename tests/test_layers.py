"""Imports run one way, type-only ones included."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from .helpers import ROOT

# Each line may use only the lines below it.
LAYERS = [
    ["__init__"],
    ["selection", "simulation", "about"],
    ["model", "results"],
    ["storage"],
    ["features"],
    ["report"],
    ["fitting"],
    ["diagnostics"],
    ["inference"],
    ["resampling"],
    ["inputs"],
    ["core"],
    ["exceptions", "datasets", "_version"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "mixreg_sp").rglob("*.py")
}


def imports(module):
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for alias in node.names:
                named = f"{source}.{alias.name}"
                choices = (named, f"{named}.__init__", source, f"{source}.__init__")
                yield from [choice for choice in choices if choice in TREES][:1]
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in TREES)


def layer(module):
    return module.split(".")[1]


GRAPH = {module: set(imports(module)) for module in TREES}


def test_no_module_imports_from_a_layer_above():
    assert "mixreg_sp.model" in GRAPH["mixreg_sp.results.__init__"]
    upward = [
        (module, used)
        for module in GRAPH
        for used in GRAPH[module]
        if DEPTH[layer(used)] < DEPTH[layer(module)]
    ]
    assert upward == []


def test_only_the_model_and_its_results_know_each_other():
    graph = {
        **GRAPH,
        "mixreg_sp.results.__init__": GRAPH["mixreg_sp.results.__init__"] - {"mixreg_sp.model"},
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for tree in TREES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    assert [name for name, count in names.items() if count > 1] == []


def test_the_development_page_names_every_layer_and_feature():
    page = (ROOT / "docs/development.rst").read_text("utf-8")
    features = {module.split(".")[2] for module in TREES if layer(module) == "features"}
    names = (features | set(DEPTH)) - {"__init__", "_version"}
    assert [
        name for name in names if f"``{name}.py``" not in page and f"``{name}/``" not in page
    ] == []


def test_the_front_reads_no_private_attribute_of_another_object():
    reached = [
        f"{module}: {ast.unparse(node)}"
        for module, tree in TREES.items()
        if layer(module) in ("selection", "simulation", "storage", "features", "report", "fitting")
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.endswith("__")
        and node.attr != "_replace"
        and ast.unparse(node.value) not in ("self", "cls")
    ]
    assert reached == []

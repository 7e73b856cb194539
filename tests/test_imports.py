"""The package's imports point one way, so their order never matters."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from helpers import ROOT

# The package root imports none of these. They use the library as any program would.
CLIENTS = ("_cli", "collection", "plot")


def import_graph(folder):
    """Map each module of the package in `folder` to the package's modules that it imports."""
    paths = {
        ".".join(path.relative_to(folder.parent).with_suffix("").parts): path
        for path in folder.rglob("*.py")
    }
    modules = {name.removesuffix(".__init__") for name in paths}

    def targets(name):
        for node in ast.walk(ast.parse(paths[name].read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for alias in node.names:
                    yield child if (child := f"{base}.{alias.name}") in modules else base

    def imported(name):
        # Importing a module also runs each package around it, unless that one is already running.
        for target in modules.intersection(targets(name)):
            around = (each for each in modules if target.startswith(f"{each}."))
            yield from (target, *(each for each in around if not name.startswith(f"{each}.")))

    return {name.removesuffix(".__init__"): set(imported(name)) for name in paths}


GRAPH = import_graph(ROOT / "jaxgnep")


def test_only_clients_import_from_the_package_root():
    importers = [name for name, imported in GRAPH.items() if "jaxgnep" in imported]
    assert [name for name in importers if name.split(".")[1] not in CLIENTS] == []


def test_there_is_no_import_cycle():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(GRAPH)


@pytest.mark.parametrize(
    "line", ["from .. import f", "import toy", "from toy.a import f", "def g(): from .. import a"]
)
def test_each_form_of_import_can_close_a_cycle(tmp_path, line):
    (tmp_path / "toy" / "b").mkdir(parents=True)
    sources = {"__init__": "from .a import f", "a": "from .b.c import g", "b/__init__": line}
    for name, source in (sources | {"b/c": ""}).items():
        (tmp_path / "toy" / f"{name}.py").write_text(source)
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph(tmp_path / "toy")).prepare()


PRIVATE = re.compile(
    r"jax(lib)?\.(_src|core|extend|experimental|interpreters|lib)\b|equinox\.(internal|_)|eqxi"
    r"|from jax import .*(core|extend)|xla_|\.eqns|compiler_options"
)


def test_games_and_solvers_touch_nothing_private():
    sources = {path: path.read_text("utf-8") for path in (ROOT / "jaxgnep").rglob("*.py")}
    touching = [path.relative_to(ROOT) for path, text in sources.items() if PRIVATE.search(text)]
    allowed = {"_native", "_program", "_runtime", "_transforms"}
    assert {path.parts[1] for path in touching} == allowed

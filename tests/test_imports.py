"""The package's modules import each other in one direction only."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lpm_torch"


def imports(package):
    """``{module: the modules of the package that it imports}``, wherever in its file it does so."""
    files = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in sorted(package.rglob("*.py"))
    }
    graph = {}
    for module, path in files.items():
        folder = path.relative_to(package.parent).parts[:-1]
        named = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                start = folder[: len(folder) - node.level + 1] if node.level else ()
                source = ".".join([*start, *filter(None, [node.module])])
                for alias in node.names:
                    named.add(f"{source}.{alias.name}" if f"{source}.{alias.name}" in files else source)
        # Importing a.b.c runs a and a.b too, unless the importer lies in them and they are running already.
        parents = {name.rsplit(".", up)[0] for name in named for up in range(1, name.count(".") + 1)}
        named |= {parent for parent in parents if not f"{module}.".startswith(f"{parent}.")}
        graph[module] = sorted(named & files.keys() - {module})
    return graph


def circles(package):
    """The import circles, as ``a -> b -> a``. Each is cut once it is found, to show the next."""
    graph, found = imports(package), []
    while True:
        try:
            TopologicalSorter(graph).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            found.append(" -> ".join(circle))
            graph[circle[0]].remove(circle[1])
        else:
            return found


def test_no_modules_import_each_other_in_a_circle():
    assert "lpm_torch.lightning._task" in imports(PACKAGE)["lpm_torch"]  # a lazy import, so all are seen
    found = circles(PACKAGE)
    assert not found, "Import circles:\n" + "\n".join(found)


def plant(folder, closing_import):
    """A package in which ``a`` imports ``inner.b``, which imports ``inner.c``, which holds the given code."""
    files = {
        "__init__": "from .a import thing",
        "a": "import os\nfrom .inner.b import thing",
        "inner/__init__": "",
        "inner/b": "from . import c",
        "inner/c": closing_import,
    }
    (folder / "toy/inner").mkdir(parents=True)
    for name, code in files.items():
        (folder / f"toy/{name}.py").write_text(code)
    return folder / "toy"


@pytest.mark.parametrize(
    "code",
    [
        "from ..a import thing",
        "from .. import a",
        "import toy.a",
        "from toy.a import thing",
        "if TYPE_CHECKING:\n    from ..a import thing",
        "def late():\n    from ..a import thing",
    ],
)
def test_a_planted_circle_is_found(tmp_path, code):
    assert circles(plant(tmp_path, code)) == ["toy.a -> toy.inner.b -> toy.inner.c -> toy.a"]


def test_a_circle_through_a_package_is_found(tmp_path):
    package = plant(tmp_path, "")
    assert circles(package) == []
    (package / "inner/__init__.py").write_text("from ..a import thing")
    assert circles(package) == ["toy.a -> toy.inner -> toy.a"]

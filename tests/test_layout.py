"""Data flows one way through the folders, and none reads another's private names."""

import ast
import graphlib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "tiba_jax"
LAYERS = ["numerics", "tracing", "problems", "cpu", "methods", "solve", "studies"]


METHODS = {"Mapped", "Marching", "Sampled", "Uniform"}
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def nodes(folder):
    return [node for name in FILES if name.startswith(folder) for node in ast.walk(FILES[name])]


def imported_by(name):
    found = set()
    for node in ast.walk(FILES[name]):
        if isinstance(node, ast.ImportFrom) and node.level:
            module = ".".join(name.split(".")[: -node.level] + [node.module] * bool(node.module))
            found |= {module, *(f"{module}.{alias.name}".strip(".") for alias in node.names)}
    return found & FILES.keys()


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_from_those_above_it(folder):
    used = {other for name in FILES if name.startswith(folder) for other in imported_by(name)}
    assert used and not {name.split(".")[0] for name in used} & set(
        LAYERS[LAYERS.index(folder) + 1 :]
    )
    imports = [node for node in nodes(folder) if isinstance(node, ast.ImportFrom) and node.level]
    assert not [name.name for node in imports for name in node.names if name.name[0] == "_"]


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_reads_only_its_own_private_attributes(folder):
    found = nodes(folder)
    attributes = [node for node in found if isinstance(node, ast.Attribute)]
    defined = {node.name for node in found if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in found if isinstance(node, ast.Name)}
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    private = {node.attr for node in attributes if node.attr[0] == "_" and node.attr[1] != "_"}
    assert private - defined <= {"_fields", "_replace"}  # which are public on a named tuple


def test_no_method_knows_the_classes_of_problem():
    modules = {node.module for node in nodes("methods") if isinstance(node, ast.ImportFrom)}
    assert not modules & {"problems.equations", "problems.integrals"}


def test_no_files_import_in_a_circle():
    graph = {name: imported_by(name) for name in FILES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


@pytest.mark.parametrize("folder", sorted(set(LAYERS) - {"methods"}))
def test_nothing_outside_methods_names_a_method(folder):
    names = {node.id for node in nodes(folder) if isinstance(node, ast.Name)}
    names |= {node.value for node in nodes(folder) if isinstance(node, ast.Constant)}
    assert not names & METHODS


@pytest.mark.parametrize("folder", sorted(set(LAYERS) - {"tracing", "cpu"}))
def test_only_two_folders_look_inside_a_jaxpr(folder):
    read = {node.attr for node in nodes(folder) if isinstance(node, ast.Attribute)}
    assert not read & {"eqns", "invars", "outvars", "primitive"}


def test_no_folder_is_crowded():
    folders = [name.rpartition(".")[0] for name in FILES]
    assert max(map(folders.count, folders)) <= 14


def test_no_two_classes_share_a_name():
    names = [node.name.strip("_") for node in nodes("") if isinstance(node, ast.ClassDef)]
    assert not [name for name in names if names.count(name) > 1]

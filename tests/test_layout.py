"""Data flows one way through the folders, and none reads another's private names."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "tiba_jax"
LAYERS = ["numerics", "tracing", "problems", "cpu", "methods", "solve", "studies"]


def nodes(folder):
    return [
        node
        for path in (PACKAGE / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_imports_only_from_those_above_it(folder):
    imports = [node for node in nodes(folder) if isinstance(node, ast.ImportFrom) and node.level]
    assert imports and not {(node.module or "").split(".")[0] for node in imports} & set(
        LAYERS[LAYERS.index(folder) + 1 :]
    )
    assert not [name.name for node in imports for name in node.names if name.name[0] == "_"]


@pytest.mark.parametrize("folder", LAYERS)
def test_a_folder_reads_only_its_own_private_attributes(folder):
    found = nodes(folder)
    attributes = [node for node in found if isinstance(node, ast.Attribute)]
    defined = {node.name for node in found if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in found if isinstance(node, ast.Name)}
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    private = {node.attr for node in attributes if node.attr[0] == "_" and node.attr[1] != "_"}
    assert private - defined <= {"_replace"}  # which is public on a named tuple


def test_no_method_knows_the_classes_of_problem():
    modules = {node.module for node in nodes("methods") if isinstance(node, ast.ImportFrom)}
    assert not modules & {"problems.equations", "problems.integrals"}

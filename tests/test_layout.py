"""The layout that docs/design.md describes: who may import whom, and what a folder holds."""

import ast
import collections
import dataclasses
import graphlib
import importlib
import inspect

import pytest
from support import ROOT

import nettimer_py as nt
from nettimer_py.load.tree import Tree
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import FILTERS
from nettimer_py.options.keywords import AnalysisKeywords, QueueKeywords

PACKAGE = ROOT / "nettimer_py"
# Each may import only from itself and from those before it.
LAYERS = """
    version errors runtime options capture simulator flows periods capacity diagnosis active load
    results pipeline output probe archive api cli __init__ __main__
""".split()
MOST_FILES = 16
# An enumeration whose members are only ever written with their module, as in `notes.LOSS`.
QUALIFIED = PACKAGE / "capacity" / "notes.py"
FOLDERS = sorted({file.parent for file in PACKAGE.rglob("*.py")})


def imported_by(file):
    """The package's files that this one imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == PACKAGE.name:
                    places = [ROOT.joinpath(*parts), ROOT.joinpath(*parts[:-1])]
                    files = [f for p in places for f in (p.with_suffix(".py"), p / "__init__.py")]
                    yield next(f for f in files if f.exists())


IMPORTS = {file: set(imported_by(file)) for file in PACKAGE.rglob("*.py")}


def layer(file):
    return LAYERS.index(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))


def test_imports_point_one_way():
    assert sum(map(len, IMPORTS.values())) > len(IMPORTS)
    assert [(a, b) for a, others in IMPORTS.items() for b in others if layer(b) > layer(a)] == []


def test_no_modules_import_each_other_in_a_circle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(IMPORTS)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_folder_is_small_and_says_its_job(folder):
    assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
    assert len(list(folder.glob("*.py"))) <= MOST_FILES


def constants_of(file):
    """The names in capitals that a module assigns at its top level."""
    return [
        node.id
        for statement in ast.parse(file.read_text()).body
        if isinstance(statement, ast.Assign | ast.AnnAssign)
        for node in ast.walk(statement)
        if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store) and node.id.isupper()
    ]


def test_one_name_has_one_value():
    values = collections.defaultdict(dict)
    for file in IMPORTS:
        if file == QUALIFIED:
            continue
        module = ".".join(file.relative_to(ROOT).with_suffix("").parts)
        for name in constants_of(file):
            values[name.lstrip("_")][module] = repr(getattr(importlib.import_module(module), name))
    assert len(values) > len(IMPORTS)
    assert {name: [*found] for name, found in values.items() if len({*found.values()}) > 1} == {}


def test_a_note_is_always_written_with_its_module():
    assert [file for file in IMPORTS if "capacity.notes import" in file.read_text()] == []


def test_each_folder_of_tests_is_one_of_the_package():
    tested = {file.parent.relative_to(ROOT / "tests") for file in ROOT.glob("tests/**/test_*.py")}
    assert tested <= {folder.relative_to(PACKAGE) for folder in FOLDERS}


def test_the_typed_keywords_are_the_ones_that_are_taken():
    options = {field.name for field in dataclasses.fields(Options)} | set(FILTERS)
    assert set(AnalysisKeywords.__annotations__) == options
    assert set(inspect.signature(nt.analyze).parameters) - options == {
        "capture",
        "sender",
        "receiver",
    }
    assert {*QueueKeywords.__annotations__, "parents"} == set(inspect.signature(Tree).parameters)

"""The C++ folders include, and the Python packages import, in one direction."""

import ast
import graphlib
import re
from pathlib import Path

CPP = Path(__file__).parents[2] / "cpp"
# A folder includes only from itself and from those before it.
ORDER = ["base", "geometry", "io", "kdtree", "search", "rtree", "cluster"]
ORDER += ["pim/machine", "pim/kdtree", "pim/rtree", "pim/cluster", "python"]
INCLUDES = {
    path.relative_to(CPP).as_posix(): re.findall(r'^#include "(.+)"', path.read_text(), re.M)
    for path in CPP.rglob("*.[ch]pp")
}


def level(path):
    (found,) = (i for i, folder in enumerate(ORDER) if path.startswith(f"{folder}/"))
    return found


def test_a_folder_includes_only_from_those_before_it():
    assert INCLUDES
    assert not [(a, b) for a, headers in INCLUDES.items() for b in headers if level(b) > level(a)]


def test_headers_exist_and_form_no_cycle():
    assert set(graphlib.TopologicalSorter(INCLUDES).static_order()) == set(INCLUDES)


def test_python_and_openmp_each_stay_in_their_place():
    texts = {name: (CPP / name).read_text() for name in INCLUDES}
    sees_python = {name for name, text in texts.items() if re.search("<pybind11|<Python.h", text)}
    assert {name.split("/")[0] for name in sees_python} == {"python"}
    assert [name for name, text in texts.items() if "#pragma omp" in text] == ["base/threads.cpp"]


def test_the_bindings_use_only_pybind11s_public_interface():
    assert not [name for name in INCLUDES if "::detail" in (CPP / name).read_text()]


def test_the_parts_of_the_python_package_import_in_no_cycle():
    package, imports = CPP.with_name("pkdtree"), {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                names = [node.module] if node.module else [alias.name for alias in node.names]
                imports.setdefault(parts[0], set()).update(name.split(".")[0] for name in names)
    assert "pim" in imports["_kdtree"]
    graphlib.TopologicalSorter(imports).prepare()

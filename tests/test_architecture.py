"""Data flows one way: each layer imports only from itself and those before it, and only a library's public parts."""

import ast
import graphlib
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "stepwedge"
LAYERS = [
    *("errors", "_memory", "limits", "_arrays", "trial", "files", "dating", "families", "formula", "covariance"),
    *("engines", "inference", "estimands"),
    *("analysis", "diagnostics", "missing", "present", "results", "api", "planning", "datasets", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
}
# Modules that have no underscore, and that their libraries call private or leave out of their manuals.
INTERNAL = re.compile(
    r"(pandas\.(core|compat|io\.(common|parsers|formats))|numpy\.core|scipy\.stats\.(stats|distributions)"
    r"|formulaic\.(utils|parser|materializers)|patsy\.\w+\.\w+|openpyxl\.(reader|xml)|docx\.opc)\b"
)
# Where a library has no public way. Each of these files has a test that fails when the part moves.
PRIVATE_PARTS = {
    "stepwedge.files.statistical": {"_lbllist"},
    "stepwedge.formula.language.formulaic_internals": {"_ordering"},
}


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


@cache
def imported(path):
    names = []
    for node in nodes(path):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return names


@pytest.mark.parametrize(
    "layer",
    [
        path.stem
        for path in sorted(SOURCE.glob("[!.]*"))
        if path.suffix in ("", ".py") and path.stem not in ("__init__", "__pycache__")
    ],
)
def test_imports_run_one_way(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    for path in [*SOURCE.glob(f"{layer}.py"), *SOURCE.glob(f"{layer}/**/*.py")]:
        # The package's own namespace holds everything, so only the last layers may reach through it.
        used = {[*name.split("."), "cli"][1] for name in imported(path) if name.partition(".")[0] == "stepwedge"}
        assert used <= allowed or LAYERS.index(layer) >= LAYERS.index("cli"), path


def test_no_files_import_each_other_in_a_circle():
    """Imports for typing and inside functions count. The package's own namespace is a table of names."""
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imported(path)}
        - {"stepwedge", module}
        for module, path in MODULES.items()
        if module != "stepwedge"
    }
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("stepwedge.analysis") < order.index("stepwedge.results.fit")


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def test_no_private_module_or_name_of_a_library_is_imported():
    found = [
        (module, name)
        for module, path in MODULES.items()
        for name in imported(path)
        if name.partition(".")[0] != "stepwedge" and (INTERNAL.match(name) or any(map(is_private, name.split("."))))
    ]
    assert found == []


def test_private_attributes_and_keywords_are_the_packages_own():
    defined, used = set(), set()
    for module, path in MODULES.items():
        for node in nodes(path):
            match node:
                case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()) | ast.arg(arg=name):
                    defined.add(name)
                case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                    defined.add(name)
                case (
                    ast.Attribute(attr=name)
                    | ast.keyword(arg=str(name))
                    | ast.Call(func=ast.Name(id="getattr" | "setattr"), args=[_, ast.Constant(value=name), *_])
                ):
                    used.add((module, name))
    foreign = {(module, name) for module, name in used if is_private(name) and name not in defined}
    assert foreign <= {(module, name) for module, names in PRIVATE_PARTS.items() for name in names}


def loaded_after(code):
    script = f"import sys, stepwedge as sw; {code}; print(*{{name.partition('.')[0] for name in sys.modules}})"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True).stdout.split()
    )


def test_heavy_libraries_wait_until_they_are_needed():
    assert not {"numpy", "pandas"} & loaded_after("import stepwedge.cli")
    fit = "sw.fit('y ~ treatment + C(period)', sw.datasets.load('blood_pressure'), engine='native')"
    assert not {"statsmodels", "matplotlib", "jinja2", "joblib"} & loaded_after(fit)

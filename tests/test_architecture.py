"""Data flows one way: each layer imports only from itself and those before it."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "stepwedge"
LAYERS = [
    *("errors", "_arrays", "trial", "files", "dating", "families", "formula", "covariance", "engines", "inference"),
    "estimands",
    *("analysis", "diagnostics", "missing", "present", "results", "api", "planning", "datasets", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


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


def loaded_after(code):
    script = f"import sys, stepwedge as sw; {code}; print(*{{name.partition('.')[0] for name in sys.modules}})"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, check=True, text=True).stdout.split()
    )


def test_heavy_libraries_wait_until_they_are_needed():
    assert not {"numpy", "pandas"} & loaded_after("import stepwedge.cli")
    fit = "sw.fit('y ~ treatment + C(period)', sw.datasets.load('blood_pressure'), engine='native')"
    assert not {"statsmodels", "matplotlib", "jinja2", "joblib"} & loaded_after(fit)

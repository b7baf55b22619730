"""Plan, analyse and report stepped-wedge cluster randomised trials."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stepwedge.errors import StepwedgeError, StepwedgeWarning

if TYPE_CHECKING:
    from stepwedge import datasets
    from stepwedge.api import fit, impute
    from stepwedge.dating.periods import periods
    from stepwedge.files import read
    from stepwedge.planning.design.design import Design
    from stepwedge.planning.power.power import power
    from stepwedge.planning.power.sample_size import sample_size
    from stepwedge.planning.simulation.evaluate import evaluate
    from stepwedge.planning.simulation.simulate import simulate
    from stepwedge.results.compare import anova, compare
    from stepwedge.results.describe import describe
    from stepwedge.results.fit import Fit
    from stepwedge.results.paper import report, table
    from stepwedge.results.pool import Pool, pool
    from stepwedge.results.randomisation import cluster_level

__version__ = "0.1.0"
__all__ = [
    "Design",
    "Fit",
    "Pool",
    "StepwedgeError",
    "StepwedgeWarning",
    "anova",
    "cluster_level",
    "compare",
    "datasets",
    "describe",
    "evaluate",
    "fit",
    "impute",
    "periods",
    "pool",
    "power",
    "read",
    "report",
    "sample_size",
    "simulate",
    "table",
]

# Imported on first use, so that `stepwedge --help` does not wait for pandas.
_HOMES = {
    "Design": "planning.design.design",
    "Fit": "results.fit",
    "Pool": "results.pool",
    "anova": "results.compare",
    "cluster_level": "results.randomisation",
    "compare": "results.compare",
    "evaluate": "planning.simulation.evaluate",
    "describe": "results.describe",
    "fit": "api",
    "impute": "api",
    "pool": "results.pool",
    "periods": "dating.periods",
    "power": "planning.power.power",
    "read": "files",
    "report": "results.paper",
    "table": "results.paper",
    "sample_size": "planning.power.sample_size",
    "simulate": "planning.simulation.simulate",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("stepwedge.datasets")
    if name in _HOMES:
        return getattr(import_module(f"stepwedge.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'stepwedge' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

import gc
import io
import os
from pathlib import Path

# The tests' matrices are small, and parallel test processes would otherwise fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

# Fewer garbage collections, which are slow with so many libraries loaded.
gc.set_threshold(100_000, 50, 100)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Dense calculations, refits and fuzzing. The README's command leaves these out, and .ci/run runs them after it.
SLOW = {
    "cli": ("report",),
    "covariance": ("levels",),
    "diagnostics": ("checks",),
    "engines": ("gaussian", "laplace", "linked", "statsmodels"),
    "files": ("read", "statistical"),
    "formula": ("against_r", "syntax"),
    "inference": ("corrections", "cr2", "iccs", "loops", "permutation", "scheme"),
    "missing": ("impute",),
    "planning": ("evaluate", "rates", "simulate"),
    "results": ("fit",),
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.stem.removeprefix("test_") in SLOW.get(item.path.parent.name, ()):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def a_computer_of_4_gb(monkeypatch):
    """Limits grow with the memory."""
    monkeypatch.setattr("stepwedge.limits.usable_bytes", lambda: 4 << 30)


def blank_png():
    from PIL import Image

    Image.new("1", (2, 1)).save(stream := io.BytesIO(), "png")
    return stream.getvalue()


@pytest.fixture(autouse=True)
def unrendered_figures(request, monkeypatch):
    """Rendering is nearly half of a report's time. Outside tests/present, its figures are drawn and left unrendered."""
    if not request.path.is_relative_to(Path(__file__).with_name("present")):
        from stepwedge.present.report import elements

        monkeypatch.setattr(elements, "_saved", lambda sheet, form: blank_png() if form == "png" else b"<svg/>")


@pytest.fixture(autouse=True)
def rough_permutation_intervals(request, monkeypatch):
    """Most of the rest is the search for a permutation interval's ends, whose last digits only their own tests read."""
    if request.path.parent.name not in ("inference", "reference", "released", "report"):
        from stepwedge.inference.randomisation import inversion

        monkeypatch.setattr(inversion, "_PRECISION", 0.1)

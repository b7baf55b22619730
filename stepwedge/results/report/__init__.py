"""The trial's report: one HTML page that needs no other file."""

import os
import platform
import secrets
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from stepwedge import __version__
from stepwedge.errors import StepwedgeError, proportion
from stepwedge.inference.allocations import read_strata
from stepwedge.inference.options import Loop
from stepwedge.results import wording
from stepwedge.results.report.sections import Sections

if TYPE_CHECKING:
    from stepwedge.results.fit import Fit

_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic", "statsmodels")


def checked_path(path: Any) -> Path:
    """Refuse before any work is done. Asking for .html keeps a slip from overwriting the data."""
    if (
        not isinstance(path, str | os.PathLike)
        or "\0" in str(path)
        or Path(path).suffix.lower() not in (".html", ".htm")
    ):
        raise StepwedgeError(f"The report is a web page, so its name must end in .html, unlike {str(path)!r}.")
    target = Path(os.path.expanduser(path))
    if not os.path.isdir(target.parent):
        raise StepwedgeError(f"There is no folder {str(target.parent)!r} for the report. Make it first.")
    return target


def write_report(
    fit: "Fit",
    path: Any,
    *,
    level: float,
    strata: Any = None,
    reps: int = 999,
    seed: int | None = 0,
    n_jobs: int | None = None,
    command: str | None = None,
) -> Path:
    """`command` is the command line that asked for it, if one did."""
    target, level, loop = checked_path(path), proportion("level", level), Loop.of(reps, seed, n_jobs)
    read_strata(fit._model.trial, strata)
    options = {"strata": strata, "reps": loop.reps, "seed": loop.seed}
    given = "".join(f", {name}={value!r}" for name, value in {"level": level, **options}.items() if value is not None)
    versions = {"stepwedge": __version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in _LIBRARIES}
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html").render(
        outcome=fit._model.response.name,
        facts={"Formula": fit._call.formula, "Design": wording.design(fit), "Model": wording.model(fit)},
        converged=fit._solution.record.converged,
        sections=Sections(fit, level, options | {"n_jobs": n_jobs}).all(),
        command=command,
        call=f"import stepwedge as sw\n\nfit = {fit._call}\nfit.report({target.name!r}{given})",
        shape=fit._call.data.shape,
        versions=versions,
    )
    _replace(target, page)
    return target


def _replace(target: Path, page: str) -> None:
    """Write beside the target and rename, so that a failure leaves an earlier report whole."""
    real = Path(os.path.realpath(target))
    draft = real.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        try:
            draft.write_text(page, encoding="utf-8", errors="replace")
            if real.exists():
                draft.chmod(real.stat().st_mode & 0o777)
            draft.replace(real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StepwedgeError(f"{target} cannot be written: {error.strerror}. Choose another place.") from None

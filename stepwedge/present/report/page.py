"""The trial's report: one HTML page that needs no other file."""

import os
import platform
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import jinja2

from stepwedge import __version__
from stepwedge.analysis import Analysis
from stepwedge.diagnostics.sensitivity import check_options
from stepwedge.errors import StepwedgeError, proportion
from stepwedge.inference.options import Loop
from stepwedge.inference.randomisation.scheme import Scheme
from stepwedge.missing.pooling import PooledAnalysis
from stepwedge.present import wording
from stepwedge.present.estimand import Estimand
from stepwedge.present.report.pooled import PooledSections
from stepwedge.present.report.sections import Sections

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


@dataclass(frozen=True)
class Origin:
    """How the analysis was asked for, so that a reader can repeat it."""

    formula: str
    code: str  # that makes the result, and calls it `fit`
    shape: tuple[int, int]  # of the data
    command: str | None = None  # the command line, if it came from one
    n_tables: int = 1  # `code` starts from one called `data`, or from a list called `tables`
    imports: str = "import stepwedge as sw"
    where: str = ""  # the condition that chose the data's rows from a file, in words


def write_report(
    analysis: Analysis, origin: Origin, path: Any, level: float, scheme: Scheme, loop: Loop, estimand: Mapping[str, Any]
) -> Path:
    """`scheme` and `loop` are for the permutation test, which a pool has not. `estimand` is for `effect`."""
    target, level, is_pool = checked_path(path), proportion("level", level), isinstance(analysis, PooledAnalysis)
    check_options(analysis, scheme, loop)
    scheme.check(analysis.trial)
    asked = Estimand.of(analysis, estimand).given
    options = asked if is_pool else {"strata": scheme.strata, "reps": loop.reps, "seed": loop.seed, **asked}
    given = "".join(f", {name}={value!r}" for name, value in {"level": level, **options}.items() if value is not None)
    if scheme.accepted is not None:
        given += ", allocations=allocations"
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
        outcome=analysis.model.response.name,
        facts={
            "Formula": origin.formula,
            **({"Rows": f"only those in which {origin.where}"} if origin.where else {}),
            "Design": wording.design(analysis),
            "Model": wording.model(analysis),
            "Engine": wording.engine(analysis),
        },
        converged=analysis.converged,
        failure=wording.failure(analysis),
        sections=(PooledSections if is_pool else Sections)(analysis, level, scheme, loop, asked, origin.where).all(),
        command=origin.command,
        call=f"{origin.imports}\n\n{origin.code}\nfit.report({target.name!r}{given})",
        origin=origin,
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

"""Which format a name asks for, and writing it whole or not at all."""

import os
import secrets
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from stepwedge.errors import StepwedgeError
from stepwedge.present.report.elements import Document
from stepwedge.present.report.formats import html, latex, word

# Each gives the bytes of its files by their paths, with the report itself last.
_FORMATS: dict[str, Callable[[Document, Path], dict[Path, bytes]]] = {
    ".html": html.files,
    ".htm": html.files,
    ".docx": word.files,
    ".tex": latex.files,
}


def checked_path(path: Any) -> Path:
    """Refuse before any work is done. Asking for a known ending keeps a slip from overwriting the data."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path) or Path(path).suffix.lower() not in _FORMATS:
        raise StepwedgeError(
            f"A report's name must end in .html for a web page, .docx for Word or .tex for LaTeX, unlike {str(path)!r}."
        )
    target = Path(os.path.expanduser(path))
    if not os.path.isdir(target.parent):
        raise StepwedgeError(f"There is no folder {str(target.parent)!r} for the report. Make it first.")
    if os.path.isdir(target):
        raise StepwedgeError(f"{str(target)!r} is a folder. Give the report another name.")
    real = Path(os.path.realpath(target))
    if len(os.fsencode(real.name)) > 255:
        raise StepwedgeError(f"{target} cannot be written: its name is too long. Choose a shorter one.")
    if not os.access(real.parent, os.W_OK):
        raise StepwedgeError(f"{target} cannot be written: its folder is read-only or gone. Choose another place.")
    if os.path.exists(real) and not os.access(real, os.W_OK):  # renaming a draft would replace it all the same
        raise StepwedgeError(f"{target} cannot be written: it is read-only. Choose another name.")
    return target


def save(document: Document, target: Path) -> None:
    files = _FORMATS[target.suffix.lower()](document, target)
    outdated = latex.figures_of(target) - files.keys() if target.suffix.lower() == ".tex" else set()
    try:
        _write_all(files)
    except OSError as error:
        raise StepwedgeError(f"{target} cannot be written: {error.strerror}. Choose another place.") from None
    for path in outdated:
        with suppress(OSError):
            path.unlink()


def _write_all(files: Mapping[Path, bytes]) -> None:
    """After a failure, nothing new is left."""
    new = [path for path in dict.fromkeys([*files, *(path.parent for path in files)]) if not os.path.lexists(path)]
    try:
        for path, content in files.items():
            path.parent.mkdir(exist_ok=True)
            _replace(path, content)
    except BaseException:
        for path in new:
            with suppress(OSError):
                path.unlink() if path in files else path.rmdir()
        raise


def _replace(target: Path, content: bytes) -> None:
    """Write beside the target and rename, so that a failure leaves an earlier file whole."""
    real = Path(os.path.realpath(target))
    draft = real.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        if real.exists():
            draft.chmod(real.stat().st_mode & 0o777)
        draft.replace(real)
    finally:
        draft.unlink(missing_ok=True)

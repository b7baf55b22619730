"""The failures of the user's functions, in words that do not quote Python."""

import traceback
from pathlib import Path

from stepwedge.errors import StepwedgeError


def failure(error: Exception) -> str:
    """What became of a function of the user's, to follow 'The function'. Words of their own or of ours are kept."""
    if isinstance(error, StepwedgeError):
        return f"failed: {error}"
    package = str(Path(__file__).parents[1])
    frames = [each for each in traceback.extract_tb(error.__traceback__) if not each.filename.startswith(package)]
    if not frames:
        return "could not be called with one argument."
    first, last = frames[0], frames[-1]
    if last.filename == first.filename and (last.line or "").startswith("raise ") and str(error):
        return f"failed: {error}"
    return f"failed, at line {first.lineno} of the code that defines it."

"""Other libraries' readers: those that are optional, and those that can crash."""

import pickle
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any

from stepwedge.errors import StepwedgeError

_PROGRAM = """
import sys
source, target, argument, *sys.path = sys.argv[1:]
{}
import pickle
with open(target, "wb") as file:
    pickle.dump(result, file, pickle.HIGHEST_PROTOCOL)
"""
_OUT_OF_MEMORY = re.compile(rb"MemoryError|memory allocation of")  # Python's words, and Rust's


def library(name: str) -> Any:
    """An optional library, or how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise StepwedgeError(f"Reading it needs {name}, from the extra 'formats'. Run: pip install {name}") from None


def read_apart(code: str, data: bytes, argument: str = "") -> Any:
    """The `result` that `code` makes of the file `source` and of `argument`, in a process of its own.

    Compiled readers can crash on a damaged file, and would take the session with them.
    """
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "data"), Path(folder, "result")
        source.write_bytes(data)
        arguments = [str(source), str(target), argument, *map(str, sys.path)]
        run = subprocess.run([sys.executable, "-c", _PROGRAM.format(code), *arguments], capture_output=True)
        if run.returncode and _OUT_OF_MEMORY.search(run.stderr):
            raise MemoryError
        run.check_returncode()
        with target.open("rb") as file:
            return pickle.load(file)

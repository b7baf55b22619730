"""What a check found, as a row of a table and as advice."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

LEVEL = 0.01  # of each test, so that a sound fit is seldom flagged


@dataclass(frozen=True)
class Check:
    check: str
    status: str  # "passed", "flagged" or "not_run"
    message: str
    p_value: float = np.nan
    remedy: str = ""
    is_needed: bool = True  # not where the model already allows for what it looks for

    @classmethod
    def needless(cls, check: str, reason: str) -> "Check":
        return cls(check, "not_run", reason, is_needed=False)


def checks_table(checks: list[Check], *, everything: bool) -> pd.DataFrame:
    columns = ["check", "p_value", "message", "remedy", *(["status"] if everything else [])]
    shown = [check for check in checks if everything or check.status == "flagged"]
    return pd.DataFrame([[getattr(check, name) for name in columns] for check in shown], columns=columns)


def advice(checks: list[Check]) -> list[str]:
    return [f"{check.message} Try {check.remedy}." for check in checks if check.status == "flagged"]


def not_run(checks: list[Check]) -> list[str]:
    """The checks that were needed and could not be made, each with its reason."""
    return [f"{check.check}: {check.message}" for check in checks if check.status == "not_run" and check.is_needed]


def p_text(value: float) -> str:
    return "p < 0.001" if value < 0.001 else f"p = {value:.3f}"

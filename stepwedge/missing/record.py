"""What `impute` did to a table. It travels in the table's `attrs`, so that a pool can say it."""

import base64
import json
import zlib
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepwedge._arrays import BoolArray
from stepwedge.engines.model import Model
from stepwedge.families.links import IDENTITY
from stepwedge.missing.column import column_to_impute
from stepwedge.missing.shift import EVERY, read_shift
from stepwedge.trial.table import find_column, match_column

_KEY = "stepwedge.imputation"


@dataclass(frozen=True)
class Method:
    """How a column was imputed: the same for all the tables of one call."""

    column: str
    formula: str
    model: str  # in words
    variables: list[str]  # those on the formula's right side
    terms: list[str]  # as `terms_of` gives them
    scale: str  # that a shift is on, in words
    shift: dict[str, float]  # by condition, where it is not zero; "" is every condition
    arguments: str  # of the call, after the formula and the data, without m and seed

    @classmethod
    def of(cls, model: Model, formula: str, words: str, shift: Any, arguments: str) -> "Method":
        """From the fitted imputation model. `shift` is as it was given, and `arguments` are those of `fit`, as code."""
        amounts = read_shift(shift, model.trial)
        if amounts:
            arguments += f", shift={amounts.get(EVERY, amounts)!r}"
        link, variables = model.family.link, list(dict.fromkeys(model.formula.covariates))
        scale = f"the scale of {model.response.name}" if link == IDENTITY else f"the {link.name} scale"
        return cls(column_to_impute(model), formula, words, variables, terms_of(model), scale, amounts, arguments)


@dataclass(frozen=True)
class Record:
    method: Method
    m: int
    seed: int
    rows: str  # which were imputed, a bit for each
    fingerprint: int  # of the completed column

    @classmethod
    def of(cls, model: Model) -> "Record | None":
        """That of the model's outcome, or else of a covariate, or else the table's only one."""
        formula, records = model.formula, json.loads(model.trial.source.attrs.get(_KEY, "{}"))
        used = (match_column(name, list(records)) for name in (*formula.outcomes, *formula.covariates))
        column = next(filter(None, used), next(iter(records)) if len(records) == 1 else None)
        return None if column is None else cls(**records[column] | {"method": Method(**records[column]["method"])})

    @classmethod
    def attach(cls, table: pd.DataFrame, method: Method, m: int, seed: int, imputed: BoolArray) -> None:
        """Beside any other columns' records.

        They are one string, since pandas copies `attrs` at every step, and writes them to Parquet as JSON.
        """
        rows = base64.b64encode(zlib.compress(np.packbits(imputed).tobytes())).decode()
        column = find_column(method.column, list(table.columns))
        record = asdict(cls(method, m, seed, rows, _fingerprint(table[column])))
        table.attrs[_KEY] = json.dumps(json.loads(table.attrs.get(_KEY, "{}")) | {str(column): record})

    def imputed(self, table: pd.DataFrame) -> BoolArray | None:
        """Which of its rows were imputed. None if the column has since been changed, filtered or sorted."""
        column = match_column(self.method.column, list(table.columns))
        if column is None or _fingerprint(table[column]) != self.fingerprint:
            return None
        bits = np.frombuffer(zlib.decompress(base64.b64decode(self.rows)), np.uint8)
        return np.unpackbits(bits, count=len(table)).astype(bool)


def terms_of(model: Model) -> list[str]:
    """Its fixed terms and its variances, by name. A working correlation within people counts as theirs."""
    fixed = [":".join(sorted(factor.name for factor in term)) for term in model.formula.terms if term]
    names = dict.fromkeys([*model.random.covariance.names, *(["individual"] if model.cohort else [])])
    return [*fixed, *(f"the random effects' {name}" for name in names)]


def _fingerprint(column: pd.Series) -> int:
    return zlib.crc32(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())

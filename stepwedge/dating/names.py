"""The columns that `periods` reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from stepwedge.dating.follow_up import is_duration
from stepwedge.errors import StepwedgeError
from stepwedge.trial.columns import Labels, read_labels
from stepwedge.trial.reading import as_list
from stepwedge.trial.table import role_column
from stepwedge.trial.trial import Roles


@dataclass(frozen=True)
class Names:
    """As the table spells them."""

    date: str
    starts: dict[str, str]  # the column of dates for each intervention
    cluster: tuple[str, ...]  # several, where labels repeat across hospitals
    until: str | None
    event: str | None

    @classmethod
    def of(cls, columns: list[str], date: Any, start: Any, cluster: Any, until: Any, event: Any) -> "Names":
        if isinstance(start, Mapping) and not (start and all(isinstance(name, str) and name for name in start)):
            raise StepwedgeError("start= takes a column, or a dict from each intervention's name to its column.")
        starts = {} if start is None else start if isinstance(start, Mapping) else {"treatment": start}
        names = cls(
            role_column("date", date, columns),
            {name: role_column("start", column, columns) for name, column in starts.items()},
            tuple(role_column("cluster", each, columns) for each in as_list(cluster) or [None]) if starts else (),
            None if until is None else role_column("until", until, columns),
            None if event is None else role_column("event", event, columns),
        )
        for column, role in names._pairs:
            if (other := names.roles[column]) != role:
                raise StepwedgeError(f"Column {column!r} is both {role}= and {other}=. Give them different columns.")
        return names

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        pairs = [(self.date, "date"), (self.until, "until"), (self.event, "event")]
        pairs += [(column, "cluster") for column in self.cluster]
        pairs += [(column, "start") for column in self.starts.values()]
        return [(column, role) for column, role in pairs if column is not None]

    @property
    def roles(self) -> dict[str, str]:
        """The argument that names each column."""
        return dict(self._pairs)

    def dated(self, frame: pd.DataFrame) -> list[str]:
        """Those that hold dates."""
        exits = [self.until] if self.until and not is_duration(frame[self.until]) else []
        return list(dict.fromkeys([self.date, *self.starts.values(), *exits]))

    def clusters(self, frame: pd.DataFrame) -> Labels:
        *within, cluster = self.cluster
        labels = Roles(cluster, "", (), within=tuple(within)).cluster_labels(frame.__getitem__)
        return read_labels(labels, cluster).used()

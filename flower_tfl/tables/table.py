"""A site's data once they are known to fit the study."""

import hashlib
from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import Integers
from flower_tfl.study.design import Columns


@dataclass(frozen=True, eq=False)
class Table:
    """Complete rows only. Treatment and a binary outcome are 0/1; other levels are positions.

    place    where the data came from, for messages that stay at the site
    cluster  each row's cluster, numbered from 0 in order of appearance
    notes    what was skipped or dropped on the way in
    """

    place: str
    columns: Columns
    rows: int
    dropped: int = 0
    cluster: Integers | None = None
    notes: tuple[str, ...] = ()

    @property
    def clusters(self) -> int | None:
        return None if self.cluster is None else int(self.cluster.max(initial=-1)) + 1

    def digest(self) -> bytes:
        """Changes with any value that the study uses, and not with the file's format."""
        hasher = hashlib.sha256(f"{self.rows},{self.dropped}".encode())
        for values in (*self.columns.values(), *([] if self.cluster is None else [self.cluster])):
            hasher.update((np.asarray(values, dtype="<f8") + 0.0).tobytes())  # −0.0 becomes 0.0
        return hasher.digest()

"""Some of a table's rows, without a copy of the table."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from flower_tfl.numerics.arrays import Integers
from flower_tfl.study.design import Columns


class Subset(Mapping[str, np.ndarray]):
    """A column is copied only when it is asked for, and is not kept."""

    def __init__(self, whole: Columns, rows: Integers) -> None:
        self.whole, self.rows = whole, rows

    def __getitem__(self, name: str) -> np.ndarray:
        return some_rows(self.whole, [name], self.rows)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.whole)

    def __len__(self) -> int:
        return len(self.whole)


def some_rows(
    columns: Columns, names: Iterable[str], rows: slice | Integers
) -> dict[str, np.ndarray]:
    if isinstance(columns, Subset):
        return some_rows(columns.whole, names, columns.rows[rows])
    return {name: columns[name][rows] for name in names}

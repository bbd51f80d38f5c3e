"""One order for a table's rows, whatever order they came in."""

from dataclasses import replace

import numpy as np

from flower_tfl import memory
from flower_tfl.data.table import Table
from flower_tfl.numerics.arrays import Integers
from flower_tfl.study.design import Columns


def in_canonical_order(table: Table) -> Table:
    """Sorted by value, so that units do not matter either. Clusters are numbered by their rows."""
    memory.require(8 * table.rows * (len(table.columns) + 8), f"sorting its {table.rows:,} rows")
    order, cluster = canonical_order(table.columns, table.rows, table.cluster)
    columns = {name: values[order] for name, values in table.columns.items()}
    return replace(table, columns=columns, cluster=None if cluster is None else cluster[order])


def canonical_order(
    columns: Columns, rows: int, cluster: Integers | None
) -> tuple[Integers, Integers | None]:
    """The rows' order, and each row's cluster by its new number."""
    rank = _ranks(columns, rows)
    if cluster is None:
        return np.argsort(rank), None  # rows that tie are identical
    # Clusters with the same mark hold the same rows, so their order makes no difference.
    marks = np.zeros(int(cluster.max(initial=-1)) + 1, dtype=np.uint64)
    scrambled = np.random.default_rng(0).bit_generator.random_raw(rows)
    np.add.at(marks, cluster, np.asarray(scrambled, dtype=np.uint64)[rank])
    numbered: Integers = np.argsort(np.argsort(marks))[cluster]
    return np.lexsort((numbered, rank)), numbered


def _ranks(columns: Columns, rows: int) -> Integers:
    """Equal only for identical rows. One column of distinct values is enough to settle them."""
    rank = np.zeros(rows, dtype=np.int64)
    for name in sorted(columns):
        distinct, codes = np.unique(columns[name], return_inverse=True)
        if rank.any():
            distinct, codes = np.unique(rank * len(distinct) + codes, return_inverse=True)
        rank = codes
        if len(distinct) == rows:
            break
    return rank

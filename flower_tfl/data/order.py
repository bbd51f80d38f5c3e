"""One order for a table's rows, whatever order they came in."""

from dataclasses import replace

import numpy as np

from flower_tfl import memory
from flower_tfl.data.table import Table
from flower_tfl.numerics.arrays import Integers


def in_canonical_order(table: Table) -> Table:
    """Sorted by value, so that units do not matter either. Clusters are numbered by their rows."""
    memory.require(8 * table.rows * (len(table.columns) + 8), f"sorting its {table.rows:,} rows")
    rank = _ranks(table)
    if table.cluster is None:
        order, cluster = np.argsort(rank), None  # rows that tie are identical
    else:
        # Clusters with the same mark hold the same rows, so their order makes no difference.
        marks = np.zeros(table.clusters or 0, dtype=np.uint64)
        scrambled = np.random.default_rng(0).bit_generator.random_raw(table.rows)
        np.add.at(marks, table.cluster, np.asarray(scrambled, dtype=np.uint64)[rank])
        cluster = np.argsort(np.argsort(marks))[table.cluster]
        cluster = cluster[order := np.lexsort((cluster, rank))]
    columns = {name: values[order] for name, values in table.columns.items()}
    return replace(table, columns=columns, cluster=cluster)


def _ranks(table: Table) -> Integers:
    """Equal only for identical rows. One column of distinct values is enough to settle them."""
    rank = np.zeros(table.rows, dtype=np.int64)
    for name in sorted(table.columns):
        distinct, codes = np.unique(table.columns[name], return_inverse=True)
        if rank.any():
            distinct, codes = np.unique(rank * len(distinct) + codes, return_inverse=True)
        rank = codes
        if len(distinct) == table.rows:
            break
    return rank

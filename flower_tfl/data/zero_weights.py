"""Rows whose sample weight is 0 are no part of the analysis."""

from dataclasses import replace

import numpy as np

from flower_tfl.data.table import Table, loss, note, tally
from flower_tfl.study.plan import Study


def rows_with_weight(study: Study, table: Table) -> Table:
    """The table that a site would have had without them, with a note that says so."""
    if study.sample_weights is None:
        return table
    keep = table.columns[study.sample_weights] > 0
    if keep.all() or not keep.any():
        return table
    cluster = table.cluster
    if cluster is not None:  # numbered again in order of appearance
        _, first, index = np.unique(cluster[keep], return_index=True, return_inverse=True)
        cluster = np.argsort(np.argsort(first))[index]
    left_out = note(
        "Left out ", tally(int((~keep).sum())), f" with a weight of 0 in {study.sample_weights!r}."
    )
    return replace(
        table,
        columns={name: values[keep] for name, values in table.columns.items()},
        rows=int(keep.sum()),
        cluster=cluster,
        notes=(*table.notes, left_out),
        losses=(*table.losses, loss(~keep, table.cluster)),
        identifiers={name: values[keep] for name, values in table.identifiers.items()},
    )

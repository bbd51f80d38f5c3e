"""What no site can speak for under penalised adjustment, so that fed_adaptive has no answer."""

from collections.abc import Sequence

from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.cells import structural_tables
from flower_tfl.protocol.messages import Answer
from flower_tfl.study.analysis import possible_cells


def unseen_everywhere(target: Target, answers: Sequence[Answer], with_target: bool) -> list[str]:
    """The arms that every site lacks; failing those, the subgroups' arms, or else the slopes."""
    analysis, own = target.sample.analysis, target.contribution if with_target else None
    sizes = list(own.cell_sizes.items()) if own else []
    for sent in (one.cell_sizes for one in answers if one.cell_sizes):
        sizes += zip(sent.columns, sent.values[0], strict=True)
    cells = possible_cells(analysis)
    seen = [cells[name].items() for name in {name for name, size in sizes if size > 0}]
    unseen = [name for name, cell in cells.items() if not any(cell.items() <= s for s in seen)]
    if arms := [name for name in unseen if len(cells[name]) == 1]:
        return arms
    tables = structural_tables(target.sample)
    subgroups = {name for table in tables for name in table.names(table.counts >= 0)}
    return [name for name in unseen if name in subgroups] or [
        name
        for name in analysis.structural.names
        if not target.own and all(name in one.left_out for one in answers)
    ]

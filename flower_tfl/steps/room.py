"""Whether a site's fits will go into its memory, and the slower way that needs less."""

from dataclasses import replace

from flower_tfl import memory
from flower_tfl.errors import InputError
from flower_tfl.protocol.reasons import Refusal, reason
from flower_tfl.samples.sample import Sample

LEAN_CELLS = 2**21
"""Beyond so many values, a source's designs are not kept, if it has no replicates to fit."""


def with_room(sample: Sample, place: str, as_target: bool = False) -> Sample:
    """Raises Refusal if there is too little. The needs are a little under what was measured."""
    analysis, rows = sample.analysis, len(sample.shares)
    width = sum(len(one.names) for one in {sample.study.model(role) for role in analysis.roles})
    lean = analysis.by_summary and not as_target and rows * len(sample.columns) > LEAN_CELLS
    way = "" if as_target or lean else ' With exchange = "summary" it needs much less.'
    try:
        need = 8 * rows * (20 if lean else 20 + width * (1 + as_target))
        memory.require(need, f"fitting its {sample.rows:,} rows", memory.ADVICE + way)
    except InputError as error:
        raise Refusal(reason("data_unreadable"), f"{place}: {error}") from None
    return replace(sample, lean=True) if lean else sample

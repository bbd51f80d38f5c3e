"""Whether a site's fits will go into its memory, and the slower way that needs less."""

from dataclasses import replace

import numpy as np

from flower_tfl import memory
from flower_tfl.errors import InputError
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics import uncertain
from flower_tfl.protocol.reasons import Refusal, reason

CHUNKED_CELLS = 2**21
"""Beyond so many values, a source's designs are not kept, if it has no replicates to fit."""


def is_large(rows: int, columns: int) -> bool:
    return rows * columns > CHUNKED_CELLS


def within_memory(sample: Sample, place: str, as_target: bool = False) -> Sample:
    """Raises Refusal if there is too little."""
    by_summary = not (sample.analysis.sends_replicates or as_target)
    if by_summary and is_large(len(sample.counts), len(sample.columns)):
        sample = replace(sample, chunked=True)
    hint = "" if as_target or by_summary else ' With exchange = "summary" it needs much less.'
    try:
        need = 8 * _values_held(sample, as_target)
        memory.require(need, f"fitting its {sample.rows:,} rows", memory.ADVICE + hint)
    except InputError as error:
        raise Refusal(reason("data_unreadable"), f"{place}: {error}") from None
    return sample


def _values_held(sample: Sample, as_target: bool) -> float:
    """The most numbers held at once, beside the table: a little over what was measured."""
    analysis, study, rows = sample.analysis, sample.study, len(sample.counts)
    contrasts, weighted = len(analysis.contrasts), analysis.follow_up is not None
    terms, outcome = (len(study.model(role).names) for role in ("structural", "outcome"))
    per_row = 13 + 4 * contrasts + 7 * weighted + len(study.may_lack) / 3
    if analysis.is_penalised:
        per_row += 3
    if analysis.is_learnt:
        per_row += 8 + 4 * contrasts
    if not sample.chunked:
        per_row += sum(len(one.names) for one in {study.model(role) for role in analysis.roles})
    held = rows * per_row + 3 * (terms + outcome) * _groups(sample)
    if as_target or analysis.sends_replicates:
        block = min(rows * study.bootstrap.replicates, max(rows, uncertain.BLOCK_CELLS))
        held += block * (4 + contrasts + 3 * weighted)
    if not as_target:
        return held
    by_modifier = 6 * terms * (1 + len(study.effect_modifiers))
    fitting = held + rows * contrasts * (outcome + by_modifier)  # its designs in every arm
    return max(fitting, rows * (20 + contrasts * (110 + by_modifier)))  # and then the effects


def _groups(sample: Sample) -> int:
    """Each quantity of the reply is summed by cluster, and by time of censoring."""
    study, groups = sample.study, sample.clusters or 0
    if study.horizon is None:
        return groups
    times = np.sort(sample.columns[str(study.time)][~sample.outcomes.known])
    distinct = int(np.count_nonzero(np.diff(times))) + 1
    return groups + min(len(times), distinct * len(sample.analysis.arms))

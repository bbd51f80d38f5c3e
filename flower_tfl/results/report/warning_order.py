"""Warnings with the most serious first, and with those that are alike said once."""

from collections.abc import Iterable

from flower_tfl.data.split import what_differs, words_and_details
from flower_tfl.estimation.findings.notices import Notice
from flower_tfl.protocol.reasons import Reason

_BY_SERIOUSNESS = (
    # The numbers may be wrong altogether, or must not be published.
    (
        *("same_numbers", "baselines_differ", "far_after_tilting", "thin_estimates"),
        *("out_of_range", "negative_control"),
    ),
    # The estimate may be biased, or is missing. A note on the target's data ranks here.
    (
        *("no_answer", "data", "poor_overlap", "imbalance", "extreme_weights", "effects_differ"),
        *("partial_separation", "heavy_censoring", "will_need_sources", "too_small_to_learn"),
        *("model_misfit", "bounded_weights", "lacks_covariate", "unchecked", "loose_caps"),
        *("small_scores", "clipped_arm", "lost_through_outcomes"),
    ),
    # The interval may be wrong.
    (
        *("unstable_interval", "near_the_edge", "few_events", "few_non_events", "sparse_cells"),
        *("small_groups", "many_lost", "most_lost", "many_out_of_range", "most_out_of_range"),
        *("unstable_sources", "few_clusters", "few_sources", "few_replicates", "swamped_by_noise"),
        *("others_out_of_range", "masked_means"),
    ),
    # The study asked for something that it did not get.
    ("idle_modifier", "empty_subgroup", "unknown_sites"),
    # Fewer data were used than might have been.
    ("alone", "absent", "left_out", "partial_unused", "mostly_noise", "part_failed"),
    # Remarks and offers.
    ("indirect_selection", "try_penalised", "penalise_the_target"),
)
RANKS = {code: rank for rank, codes in enumerate(_BY_SERIOUSNESS) for code in codes}
"""Of every code that can be a warning. The most serious have 0."""


def most_serious_first(notices: Iterable[Notice]) -> list[Notice]:
    """Warnings of equal rank keep their order. One without a rank comes first, to be noticed."""
    return sorted(notices, key=lambda warning: RANKS.get(_subject(warning), -1))


def _subject(warning: Notice) -> str:
    """A warning's code; or, if it only says where something was found, the code of that."""
    if warning.code not in ("at_source", "at_sources", "at_target"):
        return warning.code
    what = warning.values["what"]
    return what.code if isinstance(what, Notice | Reason) else "data"


def like_once(texts: Iterable[str]) -> list[str]:
    """Of texts that differ only in names and numbers: the first, and then how the others differ."""
    kinds: dict[tuple[str, ...], list[str]] = {}
    for text in dict.fromkeys(texts):
        words, _ = words_and_details(text)
        kinds.setdefault(words, []).append(text)
    return [
        " Likewise: ".join([first, *(what_differs(text, first) for text in others)])
        for first, *others in kinds.values()
    ]

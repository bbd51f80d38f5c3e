"""Where the paper's GLMs cost a source, or the target, what penalised adjustment would keep."""

from collections.abc import Iterable, Iterator

from flower_tfl.estimation.findings.notices import Notice, notice
from flower_tfl.protocol.messages import Reply, Silence
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.plan import Study

_MENDED = (
    "too_few_rows",
    "small_cells",
    "few_slope_events",
    "low_effective_n",
    "one_arm",
    "absent_arm",
    "constant_outcome",
    "propensity_separation",
    "no_overlap",
    "unstable_tilting",
    "unstable_replicates",
    "outcome_model_cells",
    "outcome_model_dominance",
    "outcome_model_unidentified",
    "outcome_model_unstable",
)


def penalising_mends(why: Reason, study: Study) -> bool:
    """Whether it removes every obstacle that is named. A site may still be too small."""
    return study.adjustment == "glm" and all(_is_mended(one, study) for one in why.each)


def _is_mended(why: Reason, study: Study) -> bool:
    """A site can leave out a covariate or an arm, but not its outcomes, times or weights."""
    arms = [f"{study.treatment}[{arm}]" for arm in study.levels_of(study.treatment)]
    match why.code:
        case "dominance":
            return not {study.outcome, study.time, study.sample_weights} & set(why.names)
        case "small_arm_or_outcome":
            of_outcome = (name.partition("[")[0] == study.outcome for name in why.names)
            return not any(of_outcome) and not set(arms) <= set(why.names)
        case "beyond_follow_up":
            return not set(arms) <= set(why.names)
    return why.code in _MENDED


def offer(study: Study, sources: int = 0, for_target: bool = False) -> Iterator[Notice]:
    """One notice, however many sources it is for."""
    gains = [notice("sources_could_count", count=sources)] * bool(sources)
    gains += [notice("target_could_fit")] * for_target
    if gains and study.adjustment == "glm":
        if study.exchange == "private":  # no source declines for its data
            yield notice("penalise_the_target")
        else:
            yield notice("try_penalised", study=study, gains=gains)


def sources_lost(outcomes: Iterable[Reply | Silence], study: Study) -> int:
    """Those that declined, or withheld their outcome model, for a reason that it mends."""
    said = (outcome.content for outcome in outcomes if isinstance(outcome, Reply))
    return sum(
        any(penalising_mends(why, study) for why in whys)
        for whys in ([one] if isinstance(one, Reason) else one.cautions for one in said)
    )

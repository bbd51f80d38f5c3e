"""Which patients a site had too few of.

A refusal names a level or a cell, such as `status[0]`, but the rules count only some of its
patients: those whose outcome is known, or is not the usual one. The study tells which.
"""

from flower_tfl.errors import quoted
from flower_tfl.protocol.reasons import MOST_NAMES, Reason
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study

CODES = ("small_arm_or_outcome", "small_cells")
"""The reasons that `too_few` puts into words."""


def too_few(why: Reason, study: Study) -> str:
    """A sentence for each kind of group that the reason names."""
    kinds: dict[str, list[str]] = {}
    for name in why.names:
        kinds.setdefault(_group(name, why.code, study), []).append(name)
    sentences = [
        f"Too few patients {group.replace('{names}', quoted(names, MOST_NAMES))} for the site's "
        "policy (min_cell)."
        for group, names in kinds.items()
    ]
    if study.is_penalised and why.code == "small_arm_or_outcome":
        sentences.append("That is among those left once any thin arm or subgroup is set aside.")
    if study.horizon is not None and why.names == (_outcome_class(study, 0),):
        sentences.append("If many are censored before the horizon, a shorter one would count them.")
    return " ".join(sentences)


def set_aside(study: Study) -> list[str]:
    """Why a large site can have too few rows left under penalised adjustment."""
    if study.horizon is not None:
        counted = "had an event before it" if study.measure == "rmst" else "have a known outcome"
        return [
            "An arm is also set aside if its follow-up ends before the horizon, or if too few in "
            f"it {counted}. If the site is not small, check that its times are in the horizon's "
            "units, and that its follow-up is that long."
        ]
    if usable := _usable_outcome(study):
        return [f"An arm is also set aside if it has too few patients {usable}."]
    return []


def _group(name: str, code: str, study: Study) -> str:
    """The words that follow "Too few patients", in which {names} stands for names of that kind."""
    is_cell = name.endswith("]")
    if code == "small_cells":
        return "in {names}" if is_cell else "differ from the rest in {names}"
    if name in (_outcome_class(study, 0), _outcome_class(study, 1)):
        return "in {names}" if study.horizon is None else _at_the_horizon(name, study)
    if name == study.outcome and study.measure == "rmst":
        return "differ from the rest in their event-free time up to the horizon"
    if name in (study.outcome, study.time):
        return "differ from the rest in {names}"
    usable = _usable_outcome(study)
    return f"in {{names}}, or too few there {usable}," if usable else "in {names}"


def _outcome_class(study: Study, index: int) -> str:
    """The name under which a site reports those without the event (0), or with it (1)."""
    return f"{study.outcome}[{study.levels_of(study.outcome)[index]}]"


def _at_the_horizon(name: str, study: Study) -> str:
    levels = study.levels_of(study.outcome)
    if name == _outcome_class(study, 1):
        return f"had the event ({study.outcome} = {levels[1]}) by the horizon"
    competing = ", or had a competing event," if len(levels) > 2 else ""
    return f"were followed to the horizon without the event{competing}"


def _usable_outcome(study: Study) -> str:
    """Which of a cell's patients the rules on outcomes count; empty if they count all."""
    if study.measure == "rmst":
        return "with an event before the horizon"
    if study.horizon is not None:
        return "followed to an event or to the horizon"
    if not compile_analysis(study).kind.has_events:
        known = "known " if study.missing_outcome else ""
        return f"with a {known}value of {study.outcome!r} other than 0"
    return f"with a known value of {study.outcome!r}" if study.missing_outcome else ""

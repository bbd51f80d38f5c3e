"""From the rules' objections to a refusal, with what would mend it at this site."""

import numpy as np

from flower_tfl.estimation.estimability.data_checks import ends_early
from flower_tfl.estimation.samples.cells import is_categorical
from flower_tfl.privacy.heavy_weights import Rules, weight_cap
from flower_tfl.privacy.outliers import Caps, caps_that_work
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.request_rules import objections_to_sums
from flower_tfl.protocol.reasons import Reason, Refusal, Remedies, together
from flower_tfl.study.analysis import columns_behind
from flower_tfl.study.formula import Factor


def refuse_if_any(
    objections: list[Reason], patients: Patients | None = None, rules: Rules = objections_to_sums
) -> None:
    """With all of them at once. `rules` are those that gave them."""
    if objections:
        raise refusal_for(together(objections), patients, rules)


def refusal_for(
    why: Reason, patients: Patients | None, rules: Rules = objections_to_sums
) -> Refusal:
    if patients is None:
        return Refusal(why)
    sample, caps, followed_to = patients.sample, Caps(), None
    for one in why.each:
        if one.code == "dominance":
            caps = _caps_for(one, patients, rules)
        if one.code == "beyond_follow_up":
            times, ended = sample.columns[str(sample.study.time)], ends_early(sample)
            followed_to = min(
                times[sample.arm == arm].max().item() for arm in np.flatnonzero(ended)
            )
    return Refusal(why, remedies=Remedies(caps, followed_to))


def _caps_for(why: Reason, patients: Patients, rules: Rules) -> Caps:
    sample, study = patients.sample, patients.sample.study
    columns = columns_behind(why.names, study)
    if study.outcome in why.names and study.time is None:
        columns.insert(0, study.outcome)
    amounts = [name for name in columns if not is_categorical(sample, Factor(name))]
    caps = caps_that_work(patients, amounts, [sample.analysis.structural, sample.analysis.tilting])
    if study.sample_weights in why.names and (cap := weight_cap(patients, rules)):
        caps[str(study.sample_weights)] = 0.0, cap
    return caps

"""The warnings that a result carries."""

from collections.abc import Iterator, Mapping

import numpy as np

from flower_tfl.errors import counted, quoted
from flower_tfl.method.estimators import Estimation, Fit
from flower_tfl.method.findings import Diagnostics, Site
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.numerics.inference import two_sided_p
from flower_tfl.samples.cells import Crosstab, crosstab, is_categorical
from flower_tfl.samples.sample import MOST_LOST, Sample
from flower_tfl.steps.target import Target
from flower_tfl.study.estimators import Estimator
from flower_tfl.study.factors import Factor

FEW_CLUSTERS = 30
FEW_EVENTS = 5
FEW_EVENTS_IN_ALL = 30
FEW_REPLICATES = 100
REPLICATES_PER_TERM = 10


def why_unanswered(
    estimator: Estimator, estimation: Estimation, fits: Mapping[Estimator, Fit]
) -> str:
    """One cause has one text, whichever estimators it stops."""
    target, study = estimation.target, estimation.study
    if estimator == "fed_adaptive" and estimation.own is not None:
        return "it needs target_only's interval, which the target's data do not give."
    instead = "".join(
        f" {name} has an answer, which rests on the sources' outcomes being the target's."
        for name in fits
        if name == "fed_transport"
    )
    if (empty := _without_events(target.sample)) and estimation.own is None:
        if study.family == "binary":
            instead += (
                ' With the outcome coded 0 and 1, family = "continuous" gives the risk difference.'
            )
        return f"at the target, {empty}, so the ratio is 0 or infinite.{instead}"
    if target.undetermined and (estimator != "fed_transport" or not estimation.transported):
        return (
            "the target's data do not determine its outcome model's predictions in both arms, "
            f"through separation or an empty cell in {quoted(target.undetermined)}. Merge those "
            "levels, or take the term out of 'models.outcome'; the propensity model still adjusts "
            f"for it.{instead}"
        )
    return (
        "its equation has no finite solution, as happens when an arm or a subgroup of the target "
        "has almost no events, or almost only events."
        + " A study with fewer modifiers may have one." * bool(study.effect_modifiers)
        + instead
    )


def _without_events(sample: Sample) -> str:
    """An arm, or else a subgroup's arm, whose outcomes all lie at one end of their range."""
    study = sample.study
    if study.family == "continuous":
        return ""
    for columns in [[], *([name] for name in _categorical_modifiers(sample))]:
        table, events = _events(sample, columns)
        for what, count in (("no", events), ("every", table.counts - events)):
            if (names := table.names((count == 0) & (table.counts > 0))) and (
                what == "no" or study.family == "binary"
            ):
                kind = "subgroup" if columns else "arm"
                return f"{what} patient in the {kind} {quoted(names)} has an event"
    return ""


def _categorical_modifiers(sample: Sample) -> list[str]:
    return [name for name in sample.study.effect_modifiers if is_categorical(sample, Factor(name))]


def _events(sample: Sample, columns: list[str]) -> tuple[Crosstab, Floats]:
    """Patients with an event, by arm and by some columns."""
    table = crosstab(sample, [sample.study.treatment, *columns])
    events = np.bincount(table.cell, sample.counts * (sample.outcome > 0), len(table.counts))
    return table, events.astype(float)


def gather_warnings(
    estimation: Estimation,
    fits: Mapping[Estimator, Fit],
    unanswered: Mapping[Estimator, str],
    sites: list[Site],
    diagnostics: Diagnostics,
) -> list[str]:
    by_cause: dict[str, list[str]] = {}
    for estimator, cause in unanswered.items():
        by_cause.setdefault(cause, []).append(estimator)
    return [
        *_about_sites(estimation, sites),
        *(f"No answer from {', '.join(names)}: {cause}" for cause, names in by_cause.items()),
        *_about_estimators(estimation, fits),
        *about_target(estimation.target, with_events=bool(set(fits) - {"fed_transport"})),
        *(
            f"The working model does not fit the effect over {check.modifier!r} (p = "
            f"{check.test.p_value:.2g}). Add a power or a spline of it to 'models.structural'."
            for check in diagnostics.model_checks
            if check.test.p_value < 0.01
        ),
    ]


def _about_sites(estimation: Estimation, sites: list[Site]) -> Iterator[str]:
    for status, verb in (
        ("failed", "failed"),
        ("timed_out", "timed out"),
        ("declined", "declined"),
    ):
        if names := [site.name for site in sites if site.status == status]:
            yield (
                f"{len(names)} of {counted(len(sites) - 1, 'source')} {verb}, and the study went "
                f"on without: {quoted(names, 40)}."
            )
    gaps = {
        one.name: one.difference for one in sites if one.difference and one.status == "selected"
    }
    if apart := [
        name
        for name, gap in gaps.items()
        if gap.std_error and two_sided_p(gap.estimate, gap.std_error) < 0.01 / len(gaps)
    ]:
        yield (
            f"The overall effect at {quoted(apart, 40)} differs from the target's by more than "
            "chance, which the selection test does not see. Distrust fed_transport, and set "
            "fed_adaptive beside target_only."
        )
    for name, answer in estimation.answers.items():
        for caution in answer.cautions:
            if caution.code == "partial_separation":
                yield f"Source {name!r}: {caution.text}"
    if names := [site.name for site in sites if (site.clusters or FEW_CLUSTERS) < FEW_CLUSTERS]:
        yield (
            f"Fewer than {FEW_CLUSTERS} clusters at {quoted(names, 40)}: intervals may be too "
            "narrow."
        )


def _about_estimators(estimation: Estimation, fits: Mapping[Estimator, Fit]) -> Iterator[str]:
    study = estimation.study
    replicates = study.bootstrap.replicates
    alone = [name for name in fits if name != "target_only" and not estimation.sources_of(name)]
    if alone:
        yield (
            f"No source was selected or usable for {', '.join(alone)}: that result is the "
            "target's alone."
        )
    advice = ' Try scheme = "bayesian".' if study.bootstrap.scheme == "resample" else ""
    losses: dict[tuple[int, bool], list[str]] = {}
    for estimator, fit in fits.items():
        if estimator == "fed_adaptive" and (shaky := _shaky_sources(estimation, fit)):
            yield (
                f"In fed_adaptive, a source's own estimate failed in many of the {replicates} "
                f"replicates ({shaky}). They were left out, so the source may weigh too much."
                + advice
            )
        elif fit.covariance is None or fit.failed > MOST_LOST * replicates:
            losses.setdefault((fit.failed, fit.covariance is None), []).append(estimator)
    for (failed, hopeless), names in losses.items():
        effect = "so there is no interval" if hopeless else "so the interval may be wrong"
        yield (
            f"{failed} of {replicates} replicates failed for {', '.join(names)}, {effect}.{advice}"
        )
    if any(verdict.on_augmentation for verdict in estimation.verdicts.values()):
        yield "Where an estimate was unstable or had no solution, selection tested P_m − P_1."
    terms = len(study.model("structural").names)
    if replicates < (enough := max(FEW_REPLICATES, REPLICATES_PER_TERM * terms)):
        yield (
            f"With {replicates} replicates for {terms} structural terms, intervals are noisy, and "
            f"joint tests lose power or cannot be made. Set 'bootstrap.replicates' to "
            f"{max(enough, 250)} or more to report."
        )


def _shaky_sources(estimation: Estimation, fit: Fit) -> str:
    """Those that lost many replicates, beyond what the target masked."""
    means = estimation.target.request.means
    asked = slice(None) if means is None else finite_rows(means.values)
    return ", ".join(
        f"{(~finite_rows(own)).sum()} for {site!r}"
        for site, own in estimation.site_estimates.items()
        if site in fit.weights and (~finite_rows(own[asked])).mean() > MOST_LOST
    )


def about_target(target: Target, with_events: bool = True) -> Iterator[str]:
    sample, study = target.sample, target.study
    notes = [
        *(note.discreet(target.policy.min_cell) for note in target.table.notes),
        *(caution.text for caution in target.cautions),
    ]
    notes += poor_overlap(sample, target.scores) + sparse_events(sample) * with_events
    if target.request.means and (hidden := (~finite_rows(target.request.means.values)).sum()):
        notes.append(
            f"{counted(int(hidden), 'replicate')} of its means would have shown one patient's "
            'value, and are left out of every estimator that tilts. With scheme = "bayesian" '
            "none would be."
        )
    yield from (f"Target: {note}" for note in notes)
    terms = study.model("structural").terms
    crossed = {f.column for term in terms if Factor(study.treatment) in term for f in term}
    if idle := [name for name in study.modifiers if name not in crossed]:
        yield f"The structural model does not let the effect depend on the modifier {quoted(idle)}."


def poor_overlap(sample: Sample, scores: Floats) -> list[str]:
    if (extreme := sample.shares @ (np.abs(scores - 0.5) > 0.49)) <= 0.1:
        return []
    return [
        f"Poor overlap between the arms: {extreme:.0%} of propensity scores lie outside 0.01 to "
        "0.99, so estimates lean on the outcome model."
    ]


def sparse_events(sample: Sample) -> list[str]:
    """Intervals cover too seldom with few events in all, or with hardly any in one cell."""
    study, sparse = sample.study, []
    if study.family == "continuous":
        return []
    binary = study.family == "binary"
    for columns in [[name] for name in _categorical_modifiers(sample)] or [[]]:
        table, events = _events(sample, columns)
        rarer = np.minimum(events, table.counts - events) if binary else events
        sparse += table.names((rarer < FEW_EVENTS) & (table.counts > 0))
    what = "events or non-events" if binary else "patients with events"
    enough = max(FEW_EVENTS_IN_ALL, FEW_EVENTS * len(study.model("structural").names))
    total = min(events.sum(), sample.rows - events.sum()) if binary else events.sum()
    if total < enough:
        return [
            f"Sparse events: fewer than {enough} {what} in all, so the intervals of estimators "
            "that lean on the site's own outcomes (target_only, fed_bs) can be much too narrow."
        ]
    text = (
        f"Sparse events: fewer than {FEW_EVENTS} {what} in {quoted(sparse)}, so intervals that "
        "involve them are unreliable."
    )
    return [text] if sparse else []

"""The sources' answers as the quantities that the estimators need."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_tfl.errors import InputError, quoted
from flower_tfl.findings.target import Target
from flower_tfl.method.estimators import Parts
from flower_tfl.method.structural import G
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain, cluster_freedom
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import reason
from flower_tfl.steps.outcome_model import broken_relations, relation_names
from flower_tfl.steps.rebuilding import linear_predictions, rebuild
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study


def usable(target: Target, site: str, answer: Answer) -> Answer:
    """Without its outcome model, if that cannot predict for the target's rows."""
    if answer.outcome_relations is None or not len(relations := answer.outcome_relations.values):
        return answer
    model = target.study.model("outcome", site)
    if not (broken := broken_relations(relations, target.sample.every_arm(model))).any():
        return answer
    why = reason("outcome_model_unidentified", *relation_names(model, relations[broken]))
    return replace(answer, outcome_coefficients=None, cautions=(*answer.cautions, why))


def gather_parts(target: Target, answers: Mapping[str, Answer]) -> Parts:
    study, own = target.study, target.name
    rows = {own: target.table.rows} | {site: answer.rows for site, answer in answers.items()}
    P, untilted_P, predictions = {own: target.P}, {own: target.P}, {own: target.G}
    by_model: dict[Model, dict[str, Floats]] = {}
    for site, answer in answers.items():
        if answer.augmentation:
            P[site] = Uncertain(answer.augmentation.values)
        if answer.naive_augmentation:
            untilted_P[site] = Uncertain(answer.naive_augmentation.values)
        if psi := answer.outcome_coefficients:
            by_model.setdefault(study.model("outcome", site), {})[site] = psi.values
    slopes: dict[str, Floats] = {}
    for model, coefficients in by_model.items():
        if target.sample.analysis.by_summary:
            found, found_slopes = linear_predictions(target.sample, model, coefficients)
            predictions, slopes = predictions | found, slopes | found_slopes
        else:
            predictions |= _predict(target, model, coefficients)
    for site, answer in answers.items():
        noise: list[Floats] = [np.zeros(1)] * 3
        if answer.summary:
            noise = rebuild(target, site, answer.summary, slopes.get(site))
        for part, deviations in zip((P, predictions, untilted_P), noise, strict=True):
            if site in part:
                part[site] = Uncertain(
                    part[site].draws + deviations, None, cluster_freedom(answer.clusters)
                )
    return Parts(
        target=own,
        size={site: _size(study, site, count) for site, count in rows.items()},
        P=P,
        untilted_P=untilted_P,
        G=predictions,
        outcome_sd=float(target.table.columns[study.outcome].std(ddof=1)),
    )


def _size(study: Study, site: str, rows: int) -> float:
    """The paper's w_m is n_m / N."""
    if not isinstance(study.weights, dict):
        return rows if study.weights == "size" else 1
    if site not in study.weights:
        raise InputError(f"the study's key 'weights' lacks {quoted([site])}. Add it.")
    return study.weights[site]


def _predict(target: Target, model: Model, psi: Mapping[str, Floats]) -> dict[str, Uncertain]:
    """G(ψ_m) on the target's rows, for sources that share one outcome design."""
    sample, family = target.sample, target.sample.analysis.kind.family
    z, eta = sample.every_arm(model), sample.every_arm(sample.analysis.structural)

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        return {site: G(sample, c, family, own[positions], z, eta) for site, own in psi.items()}

    found = sample.replicate("Applying the sources' models", block)
    return {site: Uncertain(draws) for site, draws in found.items()}

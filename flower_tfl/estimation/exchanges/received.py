"""The sources' answers as the quantities that the estimators need."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np

from flower_tfl.errors import InputError, quoted
from flower_tfl.estimation.estimability import broken_relations, relation_names
from flower_tfl.estimation.estimators import Parts, Sources
from flower_tfl.estimation.exchanges.registry import exchange_of
from flower_tfl.estimation.fits.ridge_variance import has_large_cells
from flower_tfl.estimation.pipelines import private
from flower_tfl.estimation.samples.subgroups import has_tiny_cells
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.families import IDENTITY, LOGIT
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import reason
from flower_tfl.study.plan import Study

EDGE = 12
WILD = 3
"""A bootstrap standard error of so many times the analytic one cannot weigh the target."""


def usable(target: Target, site: str, answer: Answer) -> Answer:
    """Without its outcome model, if that cannot predict for the target's rows."""
    if answer.outcome_relations is None or not len(relations := answer.outcome_relations.values):
        return answer
    model = target.study.model("outcome", site)
    if not (
        broken := broken_relations(relations, target.sample.every_arm(model, for_sources=True))
    ).any():
        return answer
    why = reason("outcome_model_unidentified", *relation_names(model, relations[broken]))
    return replace(answer, outcome_coefficients=None, cautions=(*answer.cautions, why))


def gather_parts(target: Target, answers: Mapping[str, Answer]) -> Parts:
    study, own = target.study, target.name
    rows = {own: target.table.rows} | {site: answer.rows for site, answer in answers.items()}
    nothing = Uncertain(
        np.full((study.bootstrap.replicates + 1, target.structural.eta.rank), np.nan)
    )
    P_1, G_1 = (target.own.P, target.own.G) if target.own else (nothing, nothing)
    receive = private.receive if study.exchange == "private" else exchange_of(study).receive
    received = receive(target, answers)
    predict = _predictor(target, answers)
    return Parts(
        target=own,
        size={site: _size(study, site, count) for site, count in rows.items()},
        P={own: P_1} | received.P,
        untilted_P={own: P_1} | received.untilted_P,
        G={own: G_1} | received.G,
        predict=predict,
        W=target.W,
        outcome_sd=_outcome_sd(target, answers, predict),
        is_erratic=_is_erratic(target),
        sides=received.sides,
        partial=received.partial,
        shifts=_shifts(target, answers),
    )


def _shifts(target: Target, answers: Mapping[str, Answer]) -> dict[str, Floats]:
    """Of the sites that give one for every structural term."""
    own, names = target.own and target.own.learning, target.sample.analysis.structural.names
    sent = {site: one.learning_shift for site, one in answers.items()}
    found = {site: one.values[0] for site, one in sent.items() if one and one.columns == names}
    return found | ({target.name: own.shift} if own else {})


def _is_erratic(target: Target) -> bool:
    if target.sample.analysis.is_penalised:
        return not has_large_cells(target.sample)
    return has_tiny_cells(target.sample) or bool(target.own and target.own.inflation > WILD)


def _predictor(target: Target, answers: Mapping[str, Answer]) -> Callable[[Sources], Floats]:
    sample, family = target.sample, target.sample.analysis.kind.family
    design, unit = (
        cache(partial(sample.every_arm, for_sources=True)),
        sample.unit if sample.study.target_data == "all" or not sample.study.time else 1e-12,
    )

    @cache
    def of(site: str) -> Floats:
        psi = answers[site].outcome_coefficients
        assert psi is not None
        model = sample.study.model("outcome", site)
        predictor = psi.of(model.names)[0] @ design(model)
        # A prediction at the very edge of its range would leave the target no room to differ.
        edge = np.inf if family is IDENTITY else EDGE
        return family.mean(
            np.clip(predictor, np.log(unit) - edge, edge if family is LOGIT else np.inf)
        )

    def predict(sources: Sources) -> Floats:
        mean: Floats = np.average([*map(of, sources)], 0, [answers[site].rows for site in sources])
        return mean

    return predict


def _outcome_sd(
    target: Target, answers: Mapping[str, Answer], predict: Callable[[Sources], Floats]
) -> float:
    """The target's; or, where it has none to speak of, the sources'."""
    own = target.sample.outcome_sd(target.W)
    if sent := [(one.outcome_sd, one.rows) for one in answers.values() if one.outcome_sd]:
        sds, rows = np.transpose(sent)
        theirs = math.sqrt(np.average(sds**2, weights=rows))
        return own if own > theirs / 4 else theirs
    sharing = tuple(site for site, one in answers.items() if one.outcome_coefficients)
    return own or (float(predict(sharing).std()) if sharing else 0) or 1


def _size(study: Study, site: str, rows: int) -> float:
    """The paper's w_m is n_m / N."""
    if not isinstance(study.weights, dict):
        return rows if study.weights == "size" else 1
    if site not in study.weights:
        raise InputError(f"the study's key 'weights' lacks {quoted([site])}. Add it.")
    return study.weights[site]

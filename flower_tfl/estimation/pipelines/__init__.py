"""The pipelines: what a source sends, and how the target turns that into `Evidence`.

Each has a file, which holds the source's end and then the target's. `study/estimator_table.py`
says which one a study uses, and `round/` calls its ends through the tables here.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from flower_tfl.estimation.estimability import broken_relations, relation_names
from flower_tfl.estimation.evidence import Evidence
from flower_tfl.estimation.pipelines import partial, private, replicates, summary
from flower_tfl.estimation.site_fit import SiteFit
from flower_tfl.estimation.source_fit import (
    DisclosureRules,
    Source,
    SourceFit,
    Unreleased,
    fit_glms,
)
from flower_tfl.estimation.target_fit import Target
from flower_tfl.protocol.messages import Answer
from flower_tfl.protocol.reasons import reason
from flower_tfl.study.estimator_table import PipelineName

Fitted = TypeVar("Fitted", bound=SiteFit)


@dataclass(frozen=True)
class SourceEnd(Generic[Fitted]):
    """A source's two steps. The disclosure rules judge its weights between them."""

    fit: Callable[[Source, DisclosureRules], SourceFit[Fitted]]
    compute: Callable[[SourceFit[Fitted], DisclosureRules], Unreleased]


SOURCE_ENDS: dict[PipelineName, SourceEnd[Any]] = {
    "replicates": SourceEnd(fit_glms, replicates.compute),
    "summary": SourceEnd(fit_glms, summary.compute),
    "partial": SourceEnd(partial.fit, partial.compute),
}
"""These see a source's rows. The private one, `private.compute`, is given only noisy sums."""

TARGET_ENDS: dict[PipelineName, Callable[[Target, Mapping[str, Answer]], dict[str, Evidence]]] = {
    "replicates": replicates.receive,
    "summary": summary.receive,
    "partial": partial.receive,
    "private": private.receive,
}


def gather_evidence(target: Target, answers: Mapping[str, Answer]) -> dict[str, Evidence]:
    """Every site's evidence, the target's first."""
    receive = TARGET_ENDS[target.study.pipeline.name]
    return receive(target, answers)


def usable(target: Target, site: str, answer: Answer) -> Answer:
    """The answer, less its outcome model if that cannot predict for the target's rows."""
    if answer.outcome_relations is None or not len(answer.outcome_relations.values):
        return answer
    relations = answer.outcome_relations.values
    model = target.study.model("outcome", site)
    broken = broken_relations(relations, target.sample.every_arm(model, for_sources=True))
    if not broken.any():
        return answer
    caution = reason("outcome_model_unidentified", *relation_names(model, relations[broken]))
    return replace(answer, outcome_coefficients=None, cautions=(*answer.cautions, caution))

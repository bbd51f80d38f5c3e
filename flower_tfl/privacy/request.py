"""What leaves the target before the round: the only code that fills a request."""

from collections.abc import Mapping

from flower_tfl.estimation.estimability.data_checks import too_few_clusters
from flower_tfl.estimation.population import members
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.cells import crosstabs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.privacy import request_rules, rules
from flower_tfl.privacy.commitment import commitment
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.refusing import refuse_if_any
from flower_tfl.privacy.sketches import RowsBehind
from flower_tfl.privacy.trimming import Described
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Request, declarations
from flower_tfl.protocol.values import Matrix
from flower_tfl.study.design import Model
from flower_tfl.study.plan import Study
from flower_tfl.study.site_file import PolicyTable


def cleared_to_ask(sample: Sample, described: Described, policy: PolicyTable) -> Sample:
    """The target's rows, with draws whose means may leave. Raises Refusal if no means may."""
    patients, model = Patients(described.behind, policy), _tilting(described)
    t = patients.sample.basis(model) if sample.study.needs_tilting else None
    objections = request_rules.objections(patients, model, t)
    refuse_if_any(too_few_clusters(sample) + objections, patients)
    if request_rules.needs_continuous_weights(patients, t):
        return sample.with_continuous_weights()
    return sample


def release_request(
    sample: Sample, described: Described, name: str, policy: PolicyTable, R: Floats | None
) -> Request:
    """Under the summary exchange R's replicates stay here."""
    analysis, model = sample.analysis, _tilting(described)
    means = None if R is None else Matrix(model.names, R[: analysis.rows_sent])
    guards = None
    if not analysis.sends_replicates:
        guards = rules.passed(Patients(described.behind, policy), [model] if means else [])
    lacking = tuple(one for one in sample.lacking if means and one in analysis.tilting.variables)
    return make_request(
        sample.study,
        name,
        means,
        commitment(sample),
        guards=guards,
        lacking=lacking,
        left_out=described.left_out,
    )


def _tilting(described: Described) -> Model:
    return described.sample.analysis.tilting.without(described.left_out)


def with_outcomes(study: Study, primary: Request, further: Mapping[str, Request]) -> Request:
    """One request for all of a study's outcomes. `further` are those with means of their own."""
    fields = {name: getattr(primary, name) for name in declarations(Request)}
    return make_request(
        study, primary.target, commitment=primary.commitment, outcomes=further, **fields
    )


def rows_behind_outcomes(target: Target) -> list[RowsBehind]:
    """For each set of means in the request."""
    own = [target, *(target.further[name] for name in target.request.outcomes)]
    return list(filter(None, map(rows_behind_request, own)))


def rows_behind_request(target: Target) -> RowsBehind | None:
    """None if the request holds no means."""
    if target.request.means is None:
        return None
    model = target.sample.analysis.tilting.without(target.request.left_out)
    crossed = tuple(term for term in model.terms if len(term) > 1)
    behind = members(target.as_sent)
    tables = [table for _, table in crosstabs(behind, crossed)]
    return RowsBehind(behind, model.variables, tables)

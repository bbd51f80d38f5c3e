"""What leaves the target before the round: the only code that fills a request."""

from flower_tfl.estimation.estimability.data_checks import too_few_clusters
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.privacy import request_rules, rules
from flower_tfl.privacy.commitment import commitment
from flower_tfl.privacy.patients import Patients
from flower_tfl.privacy.refusing import refuse_if_any
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.values import Matrix


def cleared_to_ask(patients: Patients) -> Sample:
    """The target's rows, with draws whose means may leave. Raises Refusal if no means may."""
    sample = patients.sample
    t = sample.basis(sample.analysis.tilting) if sample.study.needs_tilting else None
    refuse_if_any(too_few_clusters(sample) + request_rules.objections(patients, t), patients)
    if request_rules.needs_continuous_weights(patients, t):
        return sample.with_continuous_weights()
    return sample


def release_request(sample: Sample, name: str, patients: Patients, R: Floats | None) -> Request:
    """Under the summary exchange R's replicates stay here."""
    analysis = sample.analysis
    means = None if R is None else Matrix(analysis.tilting.names, R[: analysis.rows_sent])
    models = [analysis.tilting] if means else []
    guards = None if analysis.sends_replicates else rules.passed(patients, models)
    lacking = [name for name in sample.lacking if means and name in analysis.tilting.variables]
    return make_request(
        sample.study, name, means, commitment(sample), guards=guards, lacking=tuple(lacking)
    )

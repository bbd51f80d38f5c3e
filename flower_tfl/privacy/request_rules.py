"""What leaves the target before the round: its means R, and a digest of its draws."""

import hashlib

from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.basis import Basis
from flower_tfl.privacy import rules
from flower_tfl.privacy.heavy_weights import blaming_the_weight
from flower_tfl.privacy.patients import Patients
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Matrix, Request
from flower_tfl.protocol.reasons import Reason


def objections(patients: Patients, t: Basis | None) -> list[Reason]:
    """Only the sums of the tilting columns t leave the target, so nothing else can stop it."""
    if t is None:
        return []
    too_few = rules.size_objections(patients.sample.rows, t.rank, patients.policy)
    return too_few + blaming_the_weight(
        objections_to_sums(patients, t), patients, objections_to_sums
    )


def objections_to_sums(patients: Patients, t: Basis | None = None) -> list[Reason]:
    sample = patients.sample
    found = [] if sample.weight is None else rules.weight_objections(patients, sample.shares)
    return found + rules.column_objections(patients, [(sample.analysis.tilting, t)])


def needs_continuous_weights(patients: Patients, t: Basis | None) -> bool:
    analysis = patients.sample.analysis
    if t is None or not analysis.sends_replicates:
        return False
    return rules.has_small_sums(patients, analysis.tilting, t)


def commitment(sample: Sample) -> str:
    """One way, so that only the target can tell its draws from it. A summary needs none."""
    if not sample.analysis.sends_replicates:
        return ""
    changed = sample.draws.bayesian and sample.study.bootstrap.scheme != "bayesian"
    return _digest(sample.draws.seed, changed)


def is_commitment_to(request: Request, seed: int) -> bool:
    return request.commitment in (_digest(seed, False), _digest(seed, True))


def _digest(seed: int, made_continuous: bool) -> str:
    text = f"flower-tfl commitment {seed}{' continuous' if made_continuous else ''}"
    return hashlib.sha256(text.encode()).hexdigest()


def release_request(sample: Sample, name: str, patients: Patients, R: Floats | None) -> Request:
    """Under the summary exchange R's replicates stay here."""
    analysis = sample.analysis
    means = None if R is None else Matrix(analysis.tilting.names, R[: analysis.rows_sent])
    models = [analysis.tilting] if means else []
    guards = None if analysis.sends_replicates else rules.passed(patients, models)
    lacking = [name for name in sample.lacking if means and name in analysis.tilting.variables]
    return make_request(sample.study, name, means, commitment(sample), guards, lacking)

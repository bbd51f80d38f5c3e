"""Which rules the target's means R must pass."""

from functools import partial

from flower_tfl.numerics.basis import Basis
from flower_tfl.privacy import rules
from flower_tfl.privacy.heavy_weights import blaming_the_weight
from flower_tfl.privacy.patients import Patients
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.design import Model


def objections(patients: Patients, model: Model, t: Basis | None) -> list[Reason]:
    """Only the sums of the tilting columns t leave the target, so nothing else can stop it."""
    if t is None:
        return []
    too_few = rules.size_objections(patients.sample.rows, t.rank, patients.policy)
    found = objections_to_sums(patients, model, t)
    return too_few + blaming_the_weight(found, patients, partial(objections_to_sums, model=model))


def objections_to_sums(
    patients: Patients, model: Model | None = None, t: Basis | None = None
) -> list[Reason]:
    sample = patients.sample
    found = [] if sample.weight is None else rules.weight_objections(patients, sample.shares)
    return found + rules.column_objections(patients, [(model or sample.analysis.tilting, t)])


def needs_continuous_weights(patients: Patients, t: Basis | None) -> bool:
    analysis = patients.sample.analysis
    if t is None or not analysis.sends_replicates:
        return False
    return rules.has_small_sums(patients, analysis.tilting, t)

"""What leaves the target before the round: its means R, and a digest of its draws."""

import hashlib

from flower_tfl.gate import rules
from flower_tfl.numerics.arrays import Floats, masked
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Matrix, Request
from flower_tfl.protocol.reasons import Reason
from flower_tfl.samples.designs import Designs
from flower_tfl.samples.sample import Sample
from flower_tfl.study.site_file import PolicyTable


def objections(target: Designs, policy: PolicyTable) -> list[Reason]:
    """Only the tilting columns' sums leave the target."""
    tilts = target.sample.study.needs_tilting
    released = [(target.models["tilting"], target.bases["tilting"])] if tilts else []
    return rules.cell_objections(target.sample, released, policy)


def release_request(sample: Sample, name: str, policy: PolicyTable) -> Request:
    means = _means(sample, policy) if sample.study.needs_tilting else None
    commitment = hashlib.sha256(f"flower-tfl commitment {sample.draws.seed}".encode()).hexdigest()
    return make_request(sample.study, name, means, commitment)


def _means(sample: Sample, policy: PolicyTable) -> Matrix:
    """The paper's R_1. A replicate is masked if some cell's mean would be one patient's value."""
    model = sample.analysis.tilting
    t, cells = sample.design(model), rules.small_cells(sample, model, policy, with_amounts=True)

    def block(_: slice, c: Floats) -> dict[str, Floats]:
        return {"R": masked(c @ t.T, ~rules.rests_on_one(sample, cells, c))}

    return Matrix(model.names, sample.replicate("Making the request", block)["R"])

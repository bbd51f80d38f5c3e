"""A source's answer under the summary exchange: a point, a Jacobian and a covariance."""

import numpy as np

from flower_tfl.estimation.exchanges.influence import Influence
from flower_tfl.numerics.arrays import Floats, Mask
from flower_tfl.numerics.matrices import block_diagonal
from flower_tfl.privacy.reply_rules import ReplyGate
from flower_tfl.protocol.messages import Summary


def summarise(
    gate: ReplyGate,
    tilted: Influence | None,
    untilted: Influence | None,
    with_coefficients: bool,
    influential: Mask,
    seen: Floats,
) -> Summary:
    """`seen` is the share of rows that have each tilting column."""
    source, terms = gate.source, len(gate.source.eta)
    model_based = gate.hides_residuals(influential)

    def covariance(found: Influence) -> Floats:
        return found.model_based() if model_based else found.sandwich()

    jacobian = joint = np.zeros((0, 0))
    if tilted:
        z = source.bases["outcome"]
        psi = source.sample.to_sent(source.models["outcome"], z.to_design(np.eye(z.rank)))
        to_sent = block_diagonal(np.eye(terms), psi.T)
        to_sent = to_sent[: None if with_coefficients else terms]
        jacobian = to_sent @ tilted.jacobian(without=influential & model_based)
        jacobian *= seen[1:]
        joint = to_sent @ covariance(tilted) @ to_sent.T
    alone = covariance(untilted)[:terms, :terms] if untilted else np.zeros((0, 0))
    names = source.models["tilting"].names[1:] if tilted else ()
    return Summary(names, jacobian, (joint + joint.T) / 2, (alone + alone.T) / 2, model_based)

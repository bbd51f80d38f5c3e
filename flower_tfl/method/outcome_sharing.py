"""Whether, and in which replicates, a source's outcome coefficients ψ_m may leave it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_tfl.method import disclosure
from flower_tfl.method.site_models import leading_terms
from flower_tfl.method.tilting import Tilt
from flower_tfl.numerics.arrays import Floats, Integers, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, Solution
from flower_tfl.numerics.identification import NEGLIGIBLE, determined
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.samples.cells import crosstabs, rests_on_one, small_groups
from flower_tfl.samples.sample import Sample
from flower_tfl.study.design import Model
from flower_tfl.study.site_file import PolicyTable


def broken_relations(relations: Floats, design: Floats) -> np.ndarray:
    """(q,): which of the relations (q, p) some row of a design (p, n) does not obey."""
    sizes = (np.abs(relations) @ np.abs(design)).max(axis=1, initial=0)
    broken: np.ndarray = np.abs(relations @ design).max(axis=1, initial=0) > 1e-6 * sizes
    return broken


def relation_names(model: Model, relations: Floats) -> list[str]:
    """The column that each relation makes redundant, which is its last."""
    return [model.names[np.flatnonzero(relation)[-1]] for relation in relations if relation.any()]


@dataclass(frozen=True, eq=False)
class OutcomeSharing:
    """`relations` are what the rows with weight after tilting leave undetermined."""

    sample: Sample
    model: Model
    basis: Basis
    tilting: Basis
    relations: Floats
    groups: list[Integers]

    @cached_property
    def rows(self) -> Floats:
        """The site's rows in both arms. They stand in for the target's, which it cannot see."""
        flipped = self.basis.project(self.sample.design(self.model, 1 - self.sample.arm).T).T
        return np.hstack([self.basis.columns, flipped])

    def coefficients(self, tilt: Tilt, equations: Equations, fit: Solution) -> Floats:
        """ψ_m (b, p), masked where its predictions are arbitrary or rest on one patient."""

        def needed(replicate: int) -> np.ndarray:
            log_rho = tilt.fit.theta[replicate] @ self.tilting.columns
            return np.tile(log_rho > np.log(NEGLIGIBLE / self.sample.shares), 2)

        keep = determined(equations, fit, lambda: self.rows, needed)
        keep &= ~rests_on_one(self.sample, self.groups, tilt.weights)
        return masked(self.basis.to_design(fit.theta), keep)

    def unidentified(self, fit: Solution) -> Reason:
        names = leading_terms(self.model, self.basis.rotation @ fit.theta[0])
        return reason("outcome_model_unidentified", *names)


def plan_sharing(
    sample: Sample, model: Model, basis: Basis, tilting: Basis, tilt: Tilt, policy: PolicyTable
) -> OutcomeSharing | Reason:
    """How ψ_m will be released, or why it will not be."""
    if not policy.share_outcome_model:
        return reason("outcome_model_policy")
    weights = tilt.weights[0]
    # A target that lacks a level takes its rows out of the fit, which can thin other cells.
    kept = sample if weights.all() else sample.only(weights > 0)
    thin = disclosure.thin_terms(sample, model, policy)
    if kept is not sample:
        thin += disclosure.thin_terms(kept, model, policy)
    if thin := thin or disclosure.isolating_terms(sample, model, basis, policy, weights):
        return reason("outcome_model_cells", *thin)

    relations = (basis if kept is sample else kept.basis(model)).relations()
    if len(relations):
        broken = broken_relations(relations, kept.design(model, 1 - kept.arm))
        if broken.any():
            tables = (table for _, table in crosstabs(kept, model.terms))
            empty = [name for table in tables for name in table.names(table.counts == 0)]
            names = empty or relation_names(model, relations[broken])
            return reason("outcome_model_unidentified", *names)
    # One patient's 0 or 1 says no more than the cell's proportion; a measurement would.
    guard = policy.min_cell > 1 and sample.study.family != "binary"
    groups = small_groups(sample, model) if guard else []
    return OutcomeSharing(sample, model, basis, tilting, relations, groups)

"""Whether a source's outcome coefficients ψ_m predict for rows other than its own."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_tfl.estimation.estimability.data_checks import leading_terms
from flower_tfl.estimation.samples.cells import crosstabs
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.site_fit import SiteFit
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.chunked import chunks_of, made_like
from flower_tfl.numerics.equations import NEGLIGIBLE, determined
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.study.design import Model


def broken_relations(relations: Floats, design: Floats) -> np.ndarray:
    """(q,): which of the relations (q, p) some row of a design (p, n) does not obey."""
    sizes, misses = np.zeros((2, len(relations)))
    for rows in chunks_of(design):
        sizes = np.maximum(sizes, (np.abs(relations) @ np.abs(design[:, rows])).max(axis=1))
        misses = np.maximum(misses, np.abs(relations @ design[:, rows]).max(axis=1))
    return np.asarray(misses > 1e-6 * sizes)


def relation_names(model: Model, relations: Floats) -> list[str]:
    """The column that each relation makes redundant, which is its last."""
    return [model.names[np.flatnonzero(relation)[-1]] for relation in relations if relation.any()]


@dataclass(frozen=True, eq=False)
class OutcomeModel:
    """`relations` are what the rows with weight after tilting leave undetermined."""

    source: Designs
    relations: Floats

    @cached_property
    def rows(self) -> Floats:
        """The site's rows in every arm. They stand in for the target's, which it cannot see."""
        design = self.source.sample.chunked_if_long.every_arm(self.source.models["outcome"])
        z = self.source.bases["outcome"]
        return made_like(design, z.rank, lambda rows: z.project(design[:, rows].T).T)

    def coefficients(self, fit: SiteFit) -> Floats:
        """ψ_m (b, p), masked where its predictions are arbitrary."""
        sample, tilt = self.source.sample, fit.tilt
        assert tilt is not None

        def needed(replicate: int) -> np.ndarray:
            log_rho = tilt.alpha.theta[replicate] @ self.source.bases["tilting"].columns
            least = np.log(NEGLIGIBLE / np.maximum(sample.shares, 1e-300))
            return np.tile(log_rho > least, len(sample.analysis.arms))

        keep = determined(fit.psi.equations, fit.psi.solution, lambda: self.rows, needed)
        psi = self.source.bases["outcome"].to_design(fit.psi.theta)
        return masked(sample.to_sent(self.source.models["outcome"], psi), keep)


def identify(source: Designs, full: SiteFit) -> OutcomeModel | Reason:
    """ψ_m as it can be sent, or why its predictions would be arbitrary."""
    sample, model = source.sample, source.models["outcome"]
    has_weight = full.psi.equations.weights[0] > 0
    kept = sample.chunked_if_long if has_weight.all() else sample.only(has_weight)
    relations = (source.bases["outcome"] if has_weight.all() else kept.basis(model)).relations()
    if len(relations) and (broken := broken_relations(relations, kept.every_arm(model))).any():
        tables = (table for _, table in crosstabs(kept, model.terms))
        empty = [name for table in tables for name in table.names(table.counts == 0)]
        names = empty or relation_names(model, relations[broken])
        return reason("outcome_model_unidentified", *names)
    relations = sample.to_sent(model, relations)
    found = OutcomeModel(source, relations[relations.any(axis=1)])
    if finite_rows(found.coefficients(full))[0]:
        return found
    return reason("outcome_model_unidentified", *leading_terms(model, full.psi.standardised))

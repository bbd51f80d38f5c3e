"""What leaves a source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flower_tfl.gate import rules
from flower_tfl.method.site import Tilt
from flower_tfl.numerics.arrays import Integers, Mask
from flower_tfl.protocol.messages import Answer, Matrix
from flower_tfl.protocol.reasons import Reason, reason
from flower_tfl.samples.designs import Designs
from flower_tfl.samples.sample import Sample
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table


@dataclass(frozen=True, eq=False)
class ReplyGate:
    """The rules, in the order in which a source meets them."""

    source: Designs
    policy: PolicyTable

    @property
    def sample(self) -> Sample:
        return self.source.sample

    def objections(self) -> list[Reason]:
        """P_m holds sums of the structural columns, and the profile those of the tilted ones."""
        models, bases = self.source.models, self.source.bases
        released: list[rules.Released] = [(models["structural"], bases["structural"])]
        if "tilting" in models:
            released.append((models["tilting"], bases["tilting"]))
            released.append((self.sample.study.profile(models["tilting"].variables), None))
        return rules.cell_objections(self.sample, released, self.policy)

    def objections_after_tilting(self, tilt: Tilt) -> list[Reason]:
        if not self.allows(tilt)[0]:
            return [reason("low_effective_n")]
        if tilt.weights.all():
            return []
        # Where the target lacks a level, the cells that count are those of the rows that remain.
        kept = self.sample.only(tilt.weights[0] > 0)
        thin = rules.thin_arms_and_outcomes(kept, self.policy)
        for role in ("structural", "tilting"):
            thin += rules.thin_terms(kept, self.source.models[role], self.policy)
        return [reason("small_cells", *thin)] if thin else []

    def withholds_coefficients(self, tilt: Tilt) -> Reason | None:
        """Why ψ_m may not leave. The source still answers without it."""
        if not self.policy.share_outcome_model:
            return reason("outcome_model_policy")
        sample, model, weights = self.sample, self.source.models["outcome"], tilt.weights[0]
        thin = rules.thin_terms(sample, model, self.policy)
        if not weights.all():
            thin += rules.thin_terms(sample.only(weights > 0), model, self.policy)
        basis = self.source.bases["outcome"]
        thin = thin or rules.isolating_terms(sample, model, basis, self.policy, weights)
        return reason("outcome_model_cells", *thin) if thin else None

    def allows(self, tilt: Tilt) -> Mask:
        """(b,): the replicates whose weight is spread widely enough for anything to leave."""
        return tilt.effective_n >= self.policy.min_effective_n

    def allows_coefficients(self, tilt: Tilt) -> Mask:
        """(b,): the replicates in which no cell's mean outcome is one patient's."""
        return ~rules.rests_on_one(self.sample, self._measured_cells, tilt.weights)

    @cached_property
    def _measured_cells(self) -> list[Integers]:
        if self.sample.analysis.kind.is_risk:  # a 0 or 1 says no more than the cell's proportion
            return []
        return rules.small_cells(self.sample, self.source.models["outcome"], self.policy)

    def release(
        self,
        table: Table,
        clipped: int,
        tilt: Tilt | None,
        matrices: Mapping[str, Matrix],
        cautions: Sequence[Reason],
    ) -> Answer:
        return Answer(
            rows=table.rows,
            dropped=rules.guarded_count(table.dropped, self.policy),
            clipped=rules.guarded_count(clipped, self.policy),
            clusters=table.clusters,
            effective_n=tilt and float(tilt.effective_n[0]),
            profile=tilt and self._profile(tilt),
            cautions=tuple(cautions),
            **matrices,
        )

    def _profile(self, tilt: Tilt) -> Matrix:
        """The tilted covariates' means, before and after tilting."""
        study, weights = self.sample.study, np.stack([self.sample.shares, tilt.weights[0]])
        variables = self.source.models["tilting"].variables
        means = [weights @ self.sample.design(study.profile([one]))[1:].T for one in variables]
        return Matrix(study.profile(variables).names, np.hstack([np.ones((2, 1)), *means]))

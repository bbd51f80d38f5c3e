"""A source's whole part: fit the data, refit every replicate, and answer through the gate."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flower_tfl.gate import rules
from flower_tfl.gate.reply import ReplyGate
from flower_tfl.method.site import SiteFit, fit_site
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.protocol.messages import Answer, Matrix, Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.samples.compute import BATCHED, Compute
from flower_tfl.samples.designs import Designs, make_designs
from flower_tfl.samples.sample import MOST_LOST, Sample, make_sample
from flower_tfl.steps.fitness import clipped_rows, data_objections, refuse_first, vet_propensity
from flower_tfl.steps.outcome_model import OutcomeModel, identify
from flower_tfl.steps.overlap import blame
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table

TILTED, UNTILTED, PSI = "augmentation", "naive_augmentation", "outcome_coefficients"
Fits = dict[str, SiteFit]
"""With ρ and without, as the study needs, under the reply's names for the P_m that they give."""


def answer_request(
    request: Request,
    table: Table,
    name: str,
    policy: PolicyTable,
    seed: int,
    compute: Compute = BATCHED,
) -> Answer:
    """Raises Refusal if the site's policy or its data do not allow an answer."""
    study, R = request.study, request.means and request.means.values
    refuse_first(
        rules.study_objections(study, policy) + rules.size_objections(table.rows, 2, policy)
    )
    with one_blas_thread():
        source = make_designs(make_sample(study, table, seed, compute, study.variables), name)
        gate = ReplyGate(source, policy)
        refuse_first(data_objections(source, table, policy) + gate.objections(), gate.patients)

        full = _fit(source, source.sample.shares[None], None if R is None else R[:1])
        propensity = next(iter(full.values())).propensity
        cautions, outcome_model = list(vet_propensity(source, propensity)), None
        if R is not None:
            outcome_model = _vet_tilted(gate, full[TILTED], R[:1], cautions)
        elif not source.sample.analysis.needs_untilted:
            full = {}
        if not all(finite_rows(fit.P)[0] for fit in full.values()):
            raise Refusal(reason("model_failed", "outcome"))

        tilt = None if R is None else full[TILTED].tilt
        continuous = gate.needs_continuous_weights(tilt, outcome_model is not None)
        sample = source.sample.with_continuous_weights() if continuous else source.sample
        matrices = _Replicates(sample, gate, R, full, outcome_model).matrices(name) if full else {}
        if outcome_model and PSI not in matrices:
            cautions.append(reason("outcome_model_unstable"))
        return gate.release(table, clipped_rows(source, propensity), tilt, matrices, cautions)


def _fit(source: Designs, c: Floats, R: Floats | None, full: Fits | None = None) -> Fits:
    """Replicates start from the `full` data's fits."""
    starts, fits = full or {}, {}
    if R is None or source.sample.analysis.needs_untilted:
        fits[UNTILTED] = fit_site(source, c, start=starts.get(UNTILTED))
    if R is not None:
        fits[TILTED] = fit_site(source, c, R, starts.get(TILTED), fits.get(UNTILTED))
    return fits


def _vet_tilted(
    gate: ReplyGate, fit: SiteFit, R: Floats, cautions: list[Reason]
) -> OutcomeModel | None:
    """Raises Refusal if tilting fails. Gives ψ_m if it is sent, or says in `cautions` why not."""
    source, tilt = gate.source, fit.tilt
    assert tilt is not None
    if not tilt.alpha.solved[0]:
        raise Refusal(reason("no_overlap", *blame(source, tilt, R)))
    refuse_first(gate.objections_after_tilting(tilt))
    if not source.sample.study.needs_outcome_models:
        return None
    found = gate.withholds_coefficients(tilt) or identify(source, fit)
    if isinstance(found, OutcomeModel):
        return found
    cautions.append(found)
    return None


@dataclass(frozen=True, eq=False)
class _Replicates:
    """The paper's Step 2: P_m, and ψ_m if it is shared, in every replicate."""

    sample: Sample
    gate: ReplyGate
    R: Floats | None
    full: Fits
    outcome_model: OutcomeModel | None

    def matrices(self, name: str) -> dict[str, Matrix]:
        source, blamed = self.gate.source, Counter[str]()

        def block(positions: slice, c: Floats) -> dict[str, Floats]:
            R = None if self.R is None else self.R[positions]
            fits = _fit(source, c, R, self.full) if positions.start else self.full
            if R is not None and (tilt := fits[TILTED].tilt):
                blamed.update(blame(source, tilt, R))
            return self._allowed(fits)

        arrays = self.sample.replicate(f"Fitting {name}", block, source.width)
        for key in reversed(self.full):
            if self._loses_many(arrays[key]):
                raise Refusal(_why_lost(arrays["narrow"] if key == TILTED else None, blamed))
        matrices = {
            key: Matrix(source.models["structural"].names, arrays[key]) for key in self.full
        }
        if self.outcome_model and not self._loses_many(arrays[PSI]):
            names = source.models["outcome"].names
            matrices[PSI] = Matrix(names, arrays[PSI])
            matrices["outcome_relations"] = Matrix(names, self.outcome_model.relations)
        return matrices

    def _allowed(self, fits: Fits) -> dict[str, Floats]:
        """`narrow` is 1 where the gate masks a replicate, and −1 where tilting failed."""
        arrays = {key: fit.P for key, fit in fits.items()}
        if TILTED in fits and (tilt := fits[TILTED].tilt):
            arrays[TILTED] = masked(arrays[TILTED], self.gate.allows(tilt))
            arrays["narrow"] = np.where(tilt.alpha.solved, ~self.gate.allows(tilt), -1.0)
            if self.outcome_model:
                keep = finite_rows(arrays[TILTED])
                arrays[PSI] = masked(self.outcome_model.coefficients(fits[TILTED]), keep)
        return arrays

    def _loses_many(self, values: Floats) -> bool:
        """Replicates that the target itself masked do not count."""
        asked = slice(None) if self.R is None else finite_rows(self.R)
        lost = ~finite_rows(values[asked][1:])
        return bool(lost.sum() > MOST_LOST * len(lost))


def _why_lost(narrow: Floats | None, blamed: Counter[str]) -> Reason:
    if narrow is not None and narrow.sum() > 0:
        return reason("low_effective_n")
    if narrow is not None and blamed:
        return reason("unstable_tilting", *sorted(blamed, key=lambda name: (-blamed[name], name)))
    return reason("unstable_replicates")

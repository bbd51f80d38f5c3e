"""A source's whole part: fit the data, find how uncertain that is, and answer through the gate."""

from dataclasses import replace

from flower_tfl.data.order import in_canonical_order
from flower_tfl.data.table import Table
from flower_tfl.estimation.estimability.data_checks import (
    clipped_rows,
    tallies,
    vet_propensity,
)
from flower_tfl.estimation.estimability.outcome_model import OutcomeModel, identify
from flower_tfl.estimation.estimability.overlap import absent_levels, blame
from flower_tfl.estimation.exchanges.influence import influence
from flower_tfl.estimation.exchanges.replicates import PSI, TILTED, UNTILTED, Replicates, fit_source
from flower_tfl.estimation.exchanges.summary import summarise
from flower_tfl.estimation.missing_covariates import (
    lacking_cautions,
    tilted_designs,
    to_match,
)
from flower_tfl.estimation.samples.compute import BATCHED, Compute, Stages
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.memory_needed import is_large, within_memory
from flower_tfl.estimation.site_fit import SiteFit
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.privacy import rules
from flower_tfl.privacy.missing_values import site_sample
from flower_tfl.privacy.refusing import refuse_if_any
from flower_tfl.privacy.reply_rules import About, Cleared, ReplyGate
from flower_tfl.protocol.messages import Matrix, Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.study.site_file import PolicyTable

STAGES = ("designs", "disclosure rules", "models", "influence", "uncertainty")


def answer_request(
    request: Request,
    table: Table,
    name: str,
    policy: PolicyTable,
    seed: int,
    compute: Compute = BATCHED,
) -> Cleared:
    """Raises Refusal if the site's policy or its data do not allow an answer."""
    study = request.study
    refuse_if_any(
        rules.study_objections(study, policy) + rules.size_objections(table.rows, 2, policy)
    )
    if study.exchange == "summary" and not is_large(table.rows, len(table.columns)):
        table = in_canonical_order(table)  # which changes only the rounding, and takes a copy
    with one_blas_thread():
        stages = Stages(compute.progress, f"Fitting {name}", STAGES)
        sample = within_memory(site_sample(study, table, policy, seed, compute), table.place)
        sample = replace(sample, on_rows=stages.on_rows)
        stages.begin("designs")
        source, seen = tilted_designs(sample, name, request)
        R = request.means and to_match(request.means.values, seen)
        gate, analysis = ReplyGate(source, policy), source.sample.analysis
        stages.begin("disclosure rules")
        objections = gate.objections_to_data() + gate.objections()
        if objections and objections[0].code != "too_few_rows" and R is not None:
            objections += absent_levels(source, R[0])  # which tilting would find only next time
        refuse_if_any(objections, gate.patients, gate.objections_to_sums)

        stages.begin("models")
        full = fit_source(source, source.sample.shares[None], None if R is None else R[:1])
        any_fit, tilt = next(iter(full.values())), None
        propensity, follow_up = any_fit.propensity, any_fit.follow_up
        if follow_up and not follow_up.solved[0]:
            raise Refusal(reason("model_failed", "follow_up"))
        cautions, outcome_model = (
            [*vet_propensity(source, propensity), *lacking_cautions(sample)],
            None,
        )
        if R is not None:
            outcome_model, tilt = (
                _vet_tilted(gate, full[TILTED], R[:1], cautions),
                full[TILTED].tilt,
            )
        elif not analysis.needs_untilted:
            full = {}
        if not all(finite_rows(fit.P)[0] for fit in full.values()):
            raise Refusal(reason("model_failed", "outcome"))

        refuse_if_any([one for fit in full.values() for one in gate.objections_to_weights(fit)])
        shares_psi, summary = outcome_model is not None, None
        stages.begin("influence")
        found = {key: influence(source, fit) for key, fit in full.items()}
        influential = gate.influential(list(found.values()), shares_psi)
        stages.begin("uncertainty")
        if analysis.by_summary:
            summary = summarise(
                gate, found.get(TILTED), found.get(UNTILTED), shares_psi, influential, seen
            )
            arrays = {key: fit.P for key, fit in full.items()}
            arrays |= {PSI: outcome_model.coefficients(full[TILTED])} if outcome_model else {}
        else:
            del found  # a large site needs the room
            continuous = gate.needs_continuous_weights(tilt, shares_psi)
            sample = source.sample.with_continuous_weights() if continuous else source.sample
            arrays = Replicates(sample, gate, R, full, outcome_model).arrays(name) if full else {}
            cautions += [reason("outcome_model_unstable")] * (shares_psi and PSI not in arrays)
        matrices, clipped = _named(source, arrays, outcome_model), clipped_rows(source, propensity)
        about = About(table, clipped, tallies(source.sample, follow_up), follow_up, tilt)
        return gate.release(about, matrices, summary, cautions, influential)


def _named(
    source: Designs, arrays: dict[str, Floats], outcome_model: OutcomeModel | None
) -> dict[str, Matrix]:
    if outcome_model and PSI in arrays:
        arrays = arrays | {"outcome_relations": outcome_model.relations}
    return {
        key: Matrix(
            source.models["structural" if key in (TILTED, UNTILTED) else "outcome"].names, values
        )
        for key, values in arrays.items()
    }


def _vet_tilted(
    gate: ReplyGate, fit: SiteFit, R: Floats, cautions: list[Reason]
) -> OutcomeModel | None:
    """Raises Refusal if tilting fails. Gives ψ_m if it is sent, or says in `cautions` why not."""
    source, tilt = gate.source, fit.tilt
    assert tilt is not None
    if not tilt.alpha.solved[0]:
        raise Refusal(reason("no_overlap", *blame(source, tilt, R)))
    refuse_if_any(gate.objections_after_tilting(tilt))
    if not source.sample.study.needs_outcome_models:
        return None
    found = gate.withholds_coefficients(tilt) or identify(source, fit)
    if isinstance(found, OutcomeModel):
        return found
    cautions.append(found)
    return None

"""The target's own fit in every replicate, where its data allow one: the paper's Step 1."""

import numpy as np

from flower_tfl.estimation.adjustments import adjustment_of
from flower_tfl.estimation.estimability.data_checks import (
    clipped_rows,
    ends_early,
    leading_terms,
    nothing_to_fit,
    propensity_scores,
    vet_propensity,
)
from flower_tfl.estimation.findings.model_check import bin_contrasts
from flower_tfl.estimation.findings.subgroups import Bins, everyone
from flower_tfl.estimation.follow_up import FollowUp
from flower_tfl.estimation.penalised.own_fit import fit_penalised_target
from flower_tfl.estimation.penalised.sides import Contribution
from flower_tfl.estimation.population import all_patients, case_weights, h_in_data
from flower_tfl.estimation.prepared_target import OwnFit
from flower_tfl.estimation.samples.cells import crosstabs
from flower_tfl.estimation.samples.designs import Designs, make_designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import SiteFit, fit_site
from flower_tfl.estimation.structural import G, diverged
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.chunked import mean
from flower_tfl.numerics.equations import determined
from flower_tfl.numerics.uncertain import Uncertain, df_of_clusters
from flower_tfl.protocol.reasons import Reason, Refusal, reason, together


def fit_target(
    population: Sample, name: str, bins: list[Bins]
) -> tuple[OwnFit | Reason, Contribution | None]:
    """Its own fit, or why there is none; and under penalised adjustment, what it can say anyway.

    The target can ask without a fit, since its outcomes are in no request.
    """
    sample = all_patients(population)
    if sample.study.target_data == "covariates":
        return reason("no_outcomes"), None
    if sample.analysis.is_penalised:
        return fit_penalised_target(population, name, bins, _obstacle(sample))
    return _obstacle(sample) or _fit_glms(population, name, bins), None


def _obstacle(sample: Sample) -> Reason | None:
    if obstacles := nothing_to_fit(sample):
        return obstacles[0]
    model = sample.analysis.structural
    if not len(redundant := sample.basis(model).redundant):
        return None
    tables = (table for _, table in crosstabs(sample, model.terms))
    empty = [cell for table in tables for cell in table.names(table.counts == 0)]
    return reason("empty_cell", *empty or [model.names[index] for index in redundant])


def _fit_glms(population: Sample, name: str, bins: list[Bins]) -> OwnFit | Reason:
    sample = all_patients(population)
    outcome = sample.every_arm_basis(sample.study.model("outcome", name))
    target = make_designs(sample, name, outcome=outcome.head(len(sample.shares)))
    full = fit_site(target, sample.shares[None])
    try:
        cautions = vet_propensity(target, full.propensity)
    except Refusal as refusal:
        return refusal.reason
    if full.follow_up and not full.follow_up.solved[0]:
        return reason("model_failed", "follow_up")
    arrays = _replicate(target, population, outcome, full, [everyone(sample), *bins])
    overall, in_bins = np.hsplit(arrays["bins"], [len(sample.analysis.contrasts)])
    df = df_of_clusters(sample.clusters)
    return OwnFit(
        P=Uncertain(arrays["P"], max_df=df),
        G=Uncertain(arrays["G"], max_df=df),
        undetermined=() if finite_rows(arrays["G"])[0] else _undetermined(target, outcome, full),
        bin_effects=Uncertain(in_bins, max_df=df),
        inflation=_inflation(population, outcome, full, Uncertain(overall)),
        propensity_scores=propensity_scores(target, full.propensity),
        clipped=clipped_rows(target, full.propensity),
        cautions=cautions,
    )


def why_it_cannot_ask(sample: Sample, obstacle: Reason, W: Floats) -> Reason | None:
    """Why no source could help a target whose own estimate meets this obstacle, if none could."""
    study = sample.study
    if not study.needs_outcome_models:
        return together([obstacle, reason("needs_fed_adaptive")])
    if study.horizon is None or study.target_data != "all" or W.any():
        return None
    ended = (one for one in nothing_to_fit(sample) if one.code == "beyond_follow_up")
    return next(ended, obstacle)


def follow_up_of(sample: Sample, name: str) -> tuple[Floats, FollowUp | None]:
    """W (m,) in the full data, and its fit. It is 0 in an arm whose follow-up ends too early."""
    if sample.study.target_data == "covariates":
        return np.zeros(len(sample.shares)), None
    fit = None
    if sample.analysis.follow_up:
        model = sample.study.model("follow_up", name)
        fit = adjustment_of(sample.analysis).follow_up(
            Designs(name, sample, {"follow_up": model}, {"follow_up": sample.basis(model)}),
            sample.shares[None],
            None,
        )
    usable = ~ends_early(sample)[sample.arm.astype(np.intp)]
    return usable * (fit.W[0] if fit else 1.0), fit


def _replicate(
    target: Designs, population: Sample, outcome: Basis, full: SiteFit, bins: list[Bins]
) -> dict[str, Floats]:
    """P_1, G(ψ_1) and the bins' effects in every replicate. `outcome` holds every arm."""
    sample, family = target.sample, target.sample.analysis.kind.family
    size, terms = len(sample.shares), len(target.eta)
    contrasts, other_arms = bin_contrasts(sample, bins), len(sample.analysis.contrasts)
    eta = np.vstack([sample.every_arm(target.models["structural"]), contrasts])

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        fit = fit_site(target, c, start=full) if positions.start else full
        psi, others = fit.psi, outcome.columns[:, size:]
        known = determined(
            psi.equations, psi.solution, lambda: others, lambda b: np.tile(c[b] > 0, other_arms)
        )
        c_h, h = case_weights(population, positions, c)
        totals = masked(G(sample, c_h, family, psi.theta, outcome.columns, eta), known)
        residuals = fit.residuals if h is None else fit.residuals * h
        sound = finite_rows(fit.P)
        P = fit.P if h is None else masked(mean(residuals, target.eta), sound)
        in_bins = totals[:, terms:] + mean(residuals, eta[terms:, :size])
        return {"P": P, "G": totals[:, :terms], "bins": masked(in_bins, sound)}

    found = sample.replicate(f"Fitting {target.name}", block, target.width)
    sane = ~diverged(sample, found["G"])
    return found | {key: masked(found[key], sane) for key in ("G", "bins")}


def _inflation(sample: Sample, outcome: Basis, full: SiteFit, effects: Uncertain) -> float:
    """The bootstrap's standard error of the overall effect, over the influence function's.

    It is near 1 unless refitting the models in a resample is erratic. It is the worst arm's.
    """
    if not effects.has_interval:
        return 1
    contrasts = bin_contrasts(sample, [everyone(sample)])
    g = sample.analysis.kind.family.mean(full.psi.theta[0] @ outcome.columns)
    u = sample.shares * np.sum(sample.by_arm(contrasts * g), axis=0)
    u += contrasts[:, : len(sample.shares)] * full.residuals[0] * h_in_data(sample)
    u -= u.sum(axis=1, keepdims=True) * sample.shares
    squares = u**2 / sample.counts if sample.cluster is None else sample.by_cluster(u) ** 2
    floor = 1e-12 * sample.outcome_sd(sample.outcomes.known * 1.0) ** 2
    return float(np.sqrt(np.diag(effects.covariance) / (squares.sum(axis=1) + floor)).max())


def _undetermined(target: Designs, outcome: Basis, full: SiteFit) -> tuple[str, ...]:
    model = target.models["outcome"]
    unseen = sorted(set(target.sample.basis(model).redundant) - set(outcome.redundant))
    return tuple([model.names[i] for i in unseen] or leading_terms(model, full.psi.standardised))

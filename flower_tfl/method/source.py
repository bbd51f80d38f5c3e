"""A source's whole part: tilt to the target's means, fit π and g, and return P_m."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flower_tfl.method import disclosure
from flower_tfl.method.compute import BATCHED, Compute
from flower_tfl.method.outcome_sharing import OutcomeSharing, plan_sharing
from flower_tfl.method.sample import MOST_LOST, Sample, make_sample
from flower_tfl.method.site_models import (
    Propensity,
    augmentations,
    data_objections,
    fit_propensity,
    refit_propensity,
    size_objections,
)
from flower_tfl.method.tilting import Tilt, blame, tilt
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.numerics.basis import Basis
from flower_tfl.numerics.equations import Equations, Solution, regression
from flower_tfl.numerics.threads import one_blas_thread
from flower_tfl.protocol.messages import Answer, Matrix, Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.study.design import Model
from flower_tfl.study.plan import ROLES, Role
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table


@dataclass(frozen=True)
class SourceDesigns:
    models: dict[Role, Model]
    bases: dict[Role, Basis]
    objections: list[Reason]


def design_source(sample: Sample, table: Table, name: str, policy: PolicyTable) -> SourceDesigns:
    """A source's designs, and what it can hold against them without the target's means."""
    study = sample.study
    roles = [role for role in ROLES if role != "tilting" or study.needs_tilting]
    models = {role: study.model(role, name) for role in roles}
    distinct = {model: sample.basis(model) for model in dict.fromkeys(models.values())}
    bases = {role: distinct[model] for role, model in models.items()}
    released: list[tuple[Model, Basis | None]] = [(models["structural"], bases["structural"])]
    if study.needs_tilting:
        released.append((models["tilting"], bases["tilting"]))
        released.append((study.profile(models["tilting"].variables), None))
    parameters = max(basis.rank for basis in bases.values())
    objections = data_objections(sample, table, policy, parameters, released)
    del bases["structural"]
    return SourceDesigns(models, bases, objections)


def answer_request(
    request: Request,
    table: Table,
    name: str,
    policy: PolicyTable,
    seed: int,
    compute: Compute = BATCHED,
) -> Answer:
    """Raises Refusal if the site's policy or its data do not allow an answer."""
    study = request.study
    disclosure.refuse_first(disclosure.study_objections(study, policy))
    disclosure.refuse_first(size_objections(table, policy))
    with one_blas_thread():
        sample = make_sample(study, table, seed, compute, study.variables)
        designs = design_source(sample, table, name, policy)
        disclosure.refuse_first(designs.objections)
        propensity = fit_propensity(
            sample, designs.models["propensity"], designs.bases["propensity"]
        )
        source = _Source(request, sample, designs, propensity, policy)
        matrices = source.run(name)
    return Answer(
        rows=table.rows,
        dropped=disclosure.guarded_count(table.dropped, policy),
        clipped=disclosure.guarded_count(propensity.clipped, policy),
        clusters=table.clusters,
        effective_n=source.effective_n,
        cautions=(*propensity.cautions, *source.cautions),
        **matrices,
    )


class _Source:
    """Fits the full data first, then starts every replicate from those fits."""

    def __init__(
        self,
        request: Request,
        sample: Sample,
        designs: SourceDesigns,
        propensity: Propensity,
        policy: PolicyTable,
    ) -> None:
        self.sample, self.propensity, self.policy = sample, propensity, policy
        self.models, self.bases = designs.models, designs.bases
        self.means = None if request.means is None else request.means.values
        self.structural = sample.design(self.models["structural"])
        self.starts: dict[str, Solution] = {}
        self.sharing: OutcomeSharing | None = None
        self.effective_n: float | None = None
        self.cautions: list[Reason] = []
        self.blamed: list[Counter[str]] = []

    def run(self, name: str) -> dict[str, Matrix]:
        sample, matrices = self.sample, {}
        shares, full_tilt = sample.shares[None], None
        if self.means is not None:
            full_tilt = self._tilt_full_data(self.means[:1])
            matrices["profile"] = self._profile(full_tilt.weights[0])
            self._plan_sharing(full_tilt)
        elif not sample.study.asks_for("fed_ss_naive"):
            return {}

        full = self._fit(shares, self.propensity.fit, full_tilt, keep_fits=True)
        if self.sharing and not finite_rows(full["outcome_coefficients"])[0]:
            self.cautions.append(self.sharing.unidentified(self.starts["augmentation"]))
            self.sharing = None
            del full["outcome_coefficients"]
        sums = [key for key in full if key.endswith("augmentation")]
        if not all(finite_rows(full[key])[0] for key in sums):
            raise Refusal(reason("model_failed", "outcome"))

        width = max(basis.rank for basis in self.bases.values())
        arrays = sample.replicate(f"Fitting {name}", width, full, self._fit_block)
        for key in sums:
            self._check_losses(
                arrays[key], arrays.get("effective_n") if key == "augmentation" else None
            )
            matrices[key] = Matrix(self.models["structural"].names, arrays[key])
        if self.sharing and self._loses_many(arrays["outcome_coefficients"]):
            self.cautions.append(reason("outcome_model_unstable"))
        elif self.sharing:
            names = self.models["outcome"].names
            matrices["outcome_coefficients"] = Matrix(names, arrays["outcome_coefficients"])
            matrices["outcome_relations"] = Matrix(names, self.sharing.relations)
        return matrices

    def _tilt_full_data(self, means: Floats) -> Tilt:
        sample, basis = self.sample, self.bases["tilting"]
        result = tilt(sample, basis, sample.shares[None], means)
        if not result.matched[0]:
            names = blame(sample, self.models["tilting"], basis, sample.shares[None], means, result)
            raise Refusal(reason("no_overlap", *names))
        self.effective_n = float(result.effective_n[0])
        if self.effective_n < self.policy.min_effective_n:
            raise Refusal(reason("low_effective_n"))
        # Where the target lacks a level, the cells that count are those of the rows that remain.
        if not result.weights.all():
            kept = sample.only(result.weights[0] > 0)
            thin = disclosure.thin_arms_and_outcomes(kept, self.policy)
            for role in ("structural", "tilting"):
                thin += disclosure.thin_terms(kept, self.models[role], self.policy)
            if thin:
                raise Refusal(reason("small_cells", *thin))
        self.starts["tilt"] = result.fit
        return result

    def _profile(self, tilted: Floats) -> Matrix:
        study, weights = self.sample.study, np.stack([self.sample.shares, tilted])
        variables = self.models["tilting"].variables
        means = [weights @ self.sample.design(study.profile([one]))[1:].T for one in variables]
        return Matrix(study.profile(variables).names, np.hstack([np.ones((2, 1)), *means]))

    def _plan_sharing(self, full_tilt: Tilt) -> None:
        if not self.sample.study.needs_outcome_models:
            return
        model, bases = self.models["outcome"], self.bases
        plan = plan_sharing(
            self.sample, model, bases["outcome"], bases["tilting"], full_tilt, self.policy
        )
        if isinstance(plan, Reason):
            self.cautions.append(plan)
        else:
            self.sharing = plan

    def _fit_block(self, positions: slice, weights: Floats) -> dict[str, Floats]:
        result = None
        if self.means is not None:
            means, basis = self.means[positions], self.bases["tilting"]
            result = tilt(self.sample, basis, weights, means, self.starts["tilt"])
            self.blamed.append(
                blame(self.sample, self.models["tilting"], basis, weights, means, result)
            )
        return self._fit(weights, refit_propensity(self.sample, self.propensity, weights), result)

    def _fit(
        self, weights: Floats, scores: Solution, tilted: Tilt | None, keep_fits: bool = False
    ) -> dict[str, Floats]:
        """Fit g with ρ and without, and give P_m for each, and ψ_m if it is shared."""
        sample, basis = self.sample, self.bases["outcome"]
        versions = {} if tilted is None else {"augmentation": tilted.weights}
        if sample.study.asks_for("fed_ss_naive"):
            versions["naive_augmentation"] = weights
        equations: dict[str, Equations] = {}
        fits: dict[str, Solution] = {}
        for key, version in versions.items():
            equations[key] = regression(sample.family, basis, version, sample.outcome)
            start = self.starts.get(key)
            if start is None and fits and fits["augmentation"].regular[0]:
                start = fits["augmentation"]  # the full data's two fits are close
            fits[key] = sample.compute.solve(equations[key], start)
        if keep_fits:
            self.starts.update(fits)
        outcomes = [(versions[key], fits[key]) for key in versions]
        sums = augmentations(
            sample, self.structural, (self.propensity.basis, scores), basis, outcomes
        )
        arrays = dict(zip(versions, sums, strict=True))
        if tilted is not None:
            allowed = tilted.matched & (tilted.effective_n >= self.policy.min_effective_n)
            arrays["augmentation"] = masked(arrays["augmentation"], allowed)
            arrays["effective_n"] = np.where(tilted.matched, tilted.effective_n, np.nan)
            if self.sharing:
                psi = self.sharing.coefficients(
                    tilted, equations["augmentation"], fits["augmentation"]
                )
                arrays["outcome_coefficients"] = masked(psi, finite_rows(arrays["augmentation"]))
        return arrays

    def _loses_many(self, values: Floats) -> bool:
        """Replicates that the target itself masked do not count."""
        asked = slice(None) if self.means is None else finite_rows(self.means)
        lost = ~finite_rows(values[asked][1:])
        return bool(lost.sum() > MOST_LOST * len(lost))

    def _check_losses(self, values: Floats, effective_n: Floats | None) -> None:
        if not self._loses_many(values):
            return
        if effective_n is not None:
            unmatched = np.isnan(effective_n).sum()
            narrow = (effective_n < self.policy.min_effective_n).sum()
            if narrow > unmatched:
                raise Refusal(reason("low_effective_n"))
            if blamed := sum(self.blamed, Counter[str]()):
                names = sorted(blamed, key=lambda name: (-blamed[name], name))
                raise Refusal(reason("unstable_tilting", *names))
        raise Refusal(reason("unstable_replicates"))

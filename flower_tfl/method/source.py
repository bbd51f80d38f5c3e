"""A source's whole part: tilt to the target's means, fit π and g, and return P_m."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flower_tfl.method import disclosure
from flower_tfl.method.outcome_sharing import OutcomeSharing, plan_sharing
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
from flower_tfl.samples.compute import BATCHED, Compute
from flower_tfl.samples.sample import MOST_LOST, Sample, make_sample
from flower_tfl.study.design import Model
from flower_tfl.study.plan import ROLES, Role
from flower_tfl.study.site_file import PolicyTable
from flower_tfl.tables.table import Table

TILTED, NAIVE = "augmentation", "naive_augmentation"
Outcomes = dict[str, tuple[Equations, Solution]]
"""The fits of g, with ρ and without, under the names of the P_m that they give."""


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
        self.blamed: Counter[str] = Counter()

    def run(self, name: str) -> dict[str, Matrix]:
        sample, matrices = self.sample, {}
        full_tilt = None
        if self.means is not None:
            full_tilt = self._tilt_full_data(self.means[:1])
            matrices["profile"] = self._profile(full_tilt.weights[0])
            self._plan_sharing(full_tilt)
        elif not sample.study.asks_for("fed_ss_naive"):
            return {}

        full = self._fit_full_data(full_tilt)
        if self.sharing and not finite_rows(full["outcome_coefficients"])[0]:
            self.cautions.append(self.sharing.unidentified(self.starts[TILTED]))
            self.sharing = None
            del full["outcome_coefficients"]
        sums = [key for key in (TILTED, NAIVE) if key in full]
        if not all(finite_rows(full[key])[0] for key in sums):
            raise Refusal(reason("model_failed", "outcome"))

        width = max(basis.rank for basis in self.bases.values())
        arrays = sample.replicate(f"Fitting {name}", width, full, self._fit_block)
        for key in sums:
            self._check_losses(arrays[key], arrays.get("effective_n") if key == TILTED else None)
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

    def _fit_full_data(self, tilted: Tilt | None) -> dict[str, Floats]:
        """Keeps each fit of g as its replicates' start."""
        outcomes = {}
        if tilted is not None:
            outcomes[TILTED] = self._fit_outcome(tilted.weights, None)
        if self.sample.study.asks_for("fed_ss_naive"):
            near = next((fit for _, fit in outcomes.values() if fit.regular[0]), None)
            outcomes[NAIVE] = self._fit_outcome(self.sample.shares[None], near)
        self.starts |= {key: fit for key, (_, fit) in outcomes.items()}
        return self._summarise(self.propensity.fit, tilted, outcomes)

    def _fit_block(self, positions: slice, weights: Floats) -> dict[str, Floats]:
        def with_tilting() -> tuple[Tilt | None, Outcomes]:
            if self.means is None:
                return None, {}
            means, basis = self.means[positions], self.bases["tilting"]
            tilted = tilt(self.sample, basis, weights, means, self.starts["tilt"])
            self.blamed += blame(self.sample, self.models["tilting"], basis, weights, means, tilted)
            return tilted, {TILTED: self._fit_outcome(tilted.weights, self.starts[TILTED])}

        def without() -> tuple[Solution, Outcomes]:
            scores = refit_propensity(self.sample, self.propensity, weights)
            if NAIVE not in self.starts:
                return scores, {}
            return scores, {NAIVE: self._fit_outcome(weights, self.starts[NAIVE])}

        (tilted, first), (scores, second) = self.sample.side_by_side(with_tilting, without)
        return self._summarise(scores, tilted, first | second)

    def _fit_outcome(self, weights: Floats, start: Solution | None) -> tuple[Equations, Solution]:
        sample = self.sample
        equations = regression(sample.family, self.bases["outcome"], weights, sample.outcome)
        return equations, sample.compute.solve(equations, start)

    def _summarise(
        self, scores: Solution, tilted: Tilt | None, outcomes: Outcomes
    ) -> dict[str, Floats]:
        """P_m for each fit of g, and ψ_m if it is shared."""
        fits = [(equations.weights, fit) for equations, fit in outcomes.values()]
        propensity = (self.propensity.basis, scores)
        sums = augmentations(self.sample, self.structural, propensity, self.bases["outcome"], fits)
        arrays = dict(zip(outcomes, sums, strict=True))
        if tilted is not None:
            allowed = tilted.matched & (tilted.effective_n >= self.policy.min_effective_n)
            arrays[TILTED] = masked(arrays[TILTED], allowed)
            arrays["effective_n"] = np.where(tilted.matched, tilted.effective_n, np.nan)
            if self.sharing:
                psi = self.sharing.coefficients(tilted, *outcomes[TILTED])
                arrays["outcome_coefficients"] = masked(psi, finite_rows(arrays[TILTED]))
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
            if blamed := self.blamed:
                names = sorted(blamed, key=lambda name: (-blamed[name], name))
                raise Refusal(reason("unstable_tilting", *names))
        raise Refusal(reason("unstable_replicates"))

"""A source's fit to its full data: the paper's Step 2, before any replicate.

`make_source` builds its designs, `fit_glms` fits them, and `with_outcome_model` decides whether ψ_m
is sent. A pipeline then works out the fit's uncertainty, and returns `Unreleased`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from flower_tfl.estimation.estimability import (
    OutcomeModel,
    VetPropensity,
    blame,
    identify,
    vet_propensity,
)
from flower_tfl.estimation.fits.ridge import WeightLimits
from flower_tfl.estimation.samples.designs import Designs, make_designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import SiteFit, Tilt, fit_site
from flower_tfl.numerics.arrays import Floats, Mask, finite_rows
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.chunked import made_like
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.protocol.values import Summary

# The answer's fields for P_m with ρ, for P_m without it, and for ψ_m.
TILTED = "augmentation"
UNTILTED = "naive_augmentation"
PSI = "outcome_coefficients"

Fitted = TypeVar("Fitted", bound=SiteFit, covariant=True)


@dataclass(frozen=True, eq=False)
class Source:
    """A source's designs, and what it is asked to match.

    R      the means to match, in the data and in each replicate sent; None if nothing is tilted
    seen   the share of the site's rows that have each tilting column
    asked  the columns of the request's means, of which the site may leave some out
    """

    designs: Designs
    R: Floats | None
    seen: Floats
    asked: tuple[str, ...] = ()

    @property
    def needs_untilted_fit(self) -> bool:
        """Without R it is needed all the same, for the figures that describe π and W."""
        return self.R is None or self.designs.sample.analysis.needs_untilted


@dataclass(frozen=True, eq=False)
class SourceFit(Generic[Fitted]):
    """A source's fits to its full data.

    fits                  under TILTED and UNTILTED, those whose P_m the study asks for
    shared                any one fit, for π and W, which all of them share
    predicts_for_any_row  whether ψ_m does, as under a prior; a GLM's may not be identified
    outcome_model         ψ_m, if it is sent
    """

    source: Source
    fits: Mapping[str, Fitted]
    shared: Fitted
    cautions: tuple[Reason, ...]
    predicts_for_any_row: bool = False
    outcome_model: OutcomeModel | None = None

    @property
    def tilt(self) -> Tilt | None:
        return self.fits[TILTED].tilt if TILTED in self.fits else None


@dataclass(frozen=True, eq=False)
class Unreleased:
    """A source's exact numbers. Only `privacy/messages.py` may round them and fill an answer.

    arrays            P_m and ψ_m under the answer's fields, with a row for each replicate sent
    shows_an_outlier  whether they show the influence of one patient, or cluster, who stands out
    summary           J and V, in place of replicates
    cell_sizes        the effective size of each structural cell
    learning_gains    how far the learners improved on the formulas
    """

    arrays: dict[str, Floats]
    shows_an_outlier: bool = False
    summary: Summary | None = None
    cautions: tuple[Reason, ...] = ()
    cell_sizes: dict[str, float] | None = None
    dispersion: float | None = None
    learning_gains: dict[str, float] | None = None


class DisclosureRules(WeightLimits, Protocol):
    """What a pipeline asks of the site's policy as it works. `ReplyGate` answers."""

    def allows(self, tilt: Tilt) -> Mask: ...

    def needs_continuous_weights(self, fit: SourceFit[SiteFit]) -> bool: ...

    def withholds_untilted(self) -> bool: ...

    def influential(self, influences: Sequence[Floats]) -> Mask: ...


# The designs


def make_source(
    sample: Sample, name: str, request: Request, left_out: tuple[str, ...] = ()
) -> Source:
    designs, seen = _tilted_designs(sample, name, request, left_out)
    if request.means is None:
        return Source(designs, None, seen)
    R = request.means.of(designs.models["tilting"].names)
    # To move the mean among the rows that have a value, that of all moves by their share of it.
    R = np.where(seen == 1, R, R[0] + seen * (R - R[0]))
    return Source(designs, R, seen, request.means.columns)


def _tilted_designs(
    sample: Sample, name: str, request: Request, left_out: tuple[str, ...]
) -> tuple[Designs, Floats]:
    """A source's designs, and the share of its rows that have each tilting column.

    A row without a value counts at the target's mean, so that the others are tilted to it.
    """
    model = sample.analysis.tilting.without({*left_out, *request.left_out})
    all_seen = np.ones(len(model.names))
    if request.means is None:
        return make_designs(sample, name, left_out), all_seen
    if sample.indicators is None:
        return make_designs(sample, name, left_out, {"tilting": model}), all_seen

    absent = np.broadcast_to(np.nan, len(sample.shares))
    columns = {**sample.columns, **dict.fromkeys(request.lacking, absent)}
    t = replace(sample, columns=columns).unfilled(model)
    R = request.means.of(model.names)[:1].T
    filled = made_like(t, len(t), lambda rows: np.where(np.isnan(t[:, rows]), R, t[:, rows]))
    is_missing = np.isnan(t)
    seen = np.where(~is_missing @ sample.counts > 0, 1 - is_missing @ sample.shares, 0)
    basis = orthonormalise(filled, sample.shares)
    return make_designs(sample, name, left_out, {"tilting": model}, tilting=basis), seen


# The fits


def fit_glms(source: Source, rules: DisclosureRules) -> SourceFit[SiteFit]:
    """The paper's models in the full data. The rules can only accept or refuse their weights."""
    site = source.designs
    R = None if source.R is None else source.R[:1]
    return vetted(source, fit_source(site, site.sample.shares[None], R), vet_propensity)


def fit_source(
    site: Designs, c: Floats, R: Floats | None, full: Mapping[str, SiteFit] | None = None
) -> dict[str, SiteFit]:
    """The GLMs without ρ and with it, as the study needs. Replicates start from the `full` fits."""
    starts = full or {}
    fits = {}
    if R is None or site.sample.analysis.needs_untilted:
        fits[UNTILTED] = fit_site(site, c, start=starts.get(UNTILTED))
    if R is not None:
        fits[TILTED] = fit_site(site, c, R, starts.get(TILTED), fits.get(UNTILTED))
    return fits


def vetted(source: Source, fits: Mapping[str, Fitted], vet: VetPropensity) -> SourceFit[Fitted]:
    """The fits with their cautions. Raises Refusal if W, π or ρ could not be estimated."""
    site = source.designs
    shared = next(iter(fits.values()))
    if shared.follow_up and not shared.follow_up.solved[0]:
        raise Refusal(reason("model_failed", "follow_up"))
    cautions = (*vet(site, shared.propensity), *lacking_cautions(site.sample))
    if source.R is None and not site.sample.analysis.needs_untilted:
        fits = {}
    fit = SourceFit(source, fits, shared, cautions)
    if source.R is not None and fit.tilt and not fit.tilt.alpha.solved[0]:
        raise Refusal(reason("no_overlap", *blame(site, fit.tilt, source.R[:1])))
    return fit


def with_outcome_model(fit: SourceFit[Fitted], withheld: Reason | None) -> SourceFit[Fitted]:
    """Add ψ_m, or a caution that says why not. Raises Refusal if g could not be estimated."""
    site = fit.source.designs
    if not all(finite_rows(site_fit.P).all() for site_fit in fit.fits.values()):
        raise Refusal(reason("model_failed", "outcome"))
    if not site.sample.study.needs_outcome_models:
        return fit
    if withheld:
        return replace(fit, cautions=(*fit.cautions, withheld))
    if fit.predicts_for_any_row:
        no_relations = np.zeros((0, len(site.models["outcome"].names)))
        return replace(fit, outcome_model=OutcomeModel(site, no_relations))
    model_or_reason = identify(site, fit.fits[TILTED])
    if isinstance(model_or_reason, Reason):
        return replace(fit, cautions=(*fit.cautions, model_or_reason))
    return replace(fit, outcome_model=model_or_reason)


def lacking_cautions(sample: Sample) -> list[Reason]:
    """A caution that names the covariates which too few of a site's patients have."""
    return [reason("lacks_covariate", *sample.lacking)] if sample.lacking else []

"""A source's fit to its full data: the paper's Step 2, before any replicate."""

from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.estimability.data_checks import vet_propensity
from flower_tfl.estimation.estimability.outcome_model import OutcomeModel, identify
from flower_tfl.estimation.estimability.overlap import blame
from flower_tfl.estimation.missing_covariates import lacking_cautions, tilted_designs, to_match
from flower_tfl.estimation.penalised.ridge_outcome import RidgeFit
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import GLM, Adjustment, SiteFit, Tilt, fit_site
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason

TILTED, UNTILTED, PSI = "augmentation", "naive_augmentation", "outcome_coefficients"
Fits = dict[str, SiteFit]
"""With ρ and without, as the study needs, under the reply's names for the P_m that they give."""


@dataclass(frozen=True, eq=False)
class Source:
    """
    R     the means to match, in the data and in each replicate sent; None if nothing is tilted
    seen  the share of the site's rows that have each tilting column
    asked the columns of the request's means, of which the site may leave some out
    """

    designs: Designs
    R: Floats | None
    seen: Floats
    asked: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class SourceFit:
    """`shared` has π and W, which all the fits share. `outcome_model` is ψ_m, if it is sent."""

    source: Source
    fits: Fits
    shared: SiteFit
    cautions: tuple[Reason, ...]
    outcome_model: OutcomeModel | None = None

    @property
    def tilt(self) -> Tilt | None:
        return self.fits[TILTED].tilt if TILTED in self.fits else None


def make_source(
    sample: Sample, name: str, request: Request, left_out: tuple[str, ...] = ()
) -> Source:
    designs, seen = tilted_designs(sample, name, request, left_out)
    if request.means is None:
        return Source(designs, None, seen)
    R = to_match(request.means.of(designs.models["tilting"].names), seen)
    return Source(designs, R, seen, request.means.columns)


def fit_source(
    site: Designs,
    c: Floats,
    R: Floats | None,
    full: Fits | None = None,
    adjustment: Adjustment = GLM,
) -> Fits:
    """Replicates start from the `full` data's fits."""
    starts, fits = full or {}, {}
    if R is None or site.sample.analysis.needs_untilted:
        fits[UNTILTED] = fit_site(site, c, start=starts.get(UNTILTED), adjustment=adjustment)
    if R is not None:
        fits[TILTED] = fit_site(site, c, R, starts.get(TILTED), fits.get(UNTILTED), adjustment)
    return fits


def fit_full_data(source: Source, adjustment: Adjustment) -> SourceFit:
    """Raises Refusal if W, π or ρ cannot be estimated."""
    site, sample = source.designs, source.designs.sample
    R = None if source.R is None else source.R[:1]
    fits = fit_source(site, sample.shares[None], R, adjustment=adjustment)
    shared = next(iter(fits.values()))
    if shared.follow_up and not shared.follow_up.solved[0]:
        raise Refusal(reason("model_failed", "follow_up"))
    cautions = (*vet_propensity(site, shared.propensity), *lacking_cautions(sample))
    if R is None and not sample.analysis.needs_untilted:
        fits = {}
    fit = SourceFit(source, fits, shared, cautions)
    if R is not None and fit.tilt and not fit.tilt.alpha.solved[0]:
        raise Refusal(reason("no_overlap", *blame(site, fit.tilt, R)))
    return fit


def with_outcome_model(fit: SourceFit, withheld: Reason | None) -> SourceFit:
    """With ψ_m, or a caution that says why not. Raises Refusal if g cannot be estimated."""
    site = fit.source.designs
    if not all(np.all(finite_rows(one.P)) for one in fit.fits.values()):
        raise Refusal(reason("model_failed", "outcome"))
    if not site.sample.study.needs_outcome_models:
        return fit
    if not withheld and isinstance(fit.fits[TILTED].psi, RidgeFit):  # which predicts for any row
        no_relations = np.zeros((0, len(site.models["outcome"].names)))
        return replace(fit, outcome_model=OutcomeModel(site, no_relations))
    found = withheld or identify(site, fit.fits[TILTED])
    if isinstance(found, OutcomeModel):
        return replace(fit, outcome_model=found)
    return replace(fit, cautions=(*fit.cautions, found))

"""A source's fit to its full data: the paper's Step 2, before any replicate."""

from dataclasses import dataclass, replace

import numpy as np

from flower_tfl.estimation.estimability import OutcomeModel, blame, identify, vet_propensity
from flower_tfl.estimation.fits.ridge import RidgeFit
from flower_tfl.estimation.samples.designs import Designs, make_designs
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.site_fit import GLM, Adjustment, SiteFit, Tilt, fit_site
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.chunked import made_like
from flower_tfl.protocol.messages import Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason

# What a site does about covariates that some of its patients lack.


def lacking_cautions(sample: Sample) -> list[Reason]:
    return [reason("lacks_covariate", *sample.lacking)] if sample.lacking else []


def tilted_designs(
    sample: Sample, name: str, request: Request, left_out: tuple[str, ...] = ()
) -> tuple[Designs, Floats]:
    """A source's designs, and the share of its rows that have each tilting column.

    A row without a value counts at the target's mean, so that the others are tilted to it.
    """
    model = sample.analysis.tilting.without({*left_out, *request.left_out})
    if request.means is None:
        return make_designs(sample, name, left_out), np.ones(len(model.names))
    if sample.indicators is None:
        return make_designs(sample, name, left_out, {"tilting": model}), np.ones(len(model.names))
    absent = np.broadcast_to(np.nan, len(sample.shares))
    columns = {**sample.columns, **dict.fromkeys(request.lacking, absent)}
    t, R = replace(sample, columns=columns).unfilled(model), request.means.of(model.names)[:1].T
    filled = made_like(t, len(t), lambda rows: np.where(np.isnan(t[:, rows]), R, t[:, rows]))
    gaps = np.isnan(t)
    seen = np.where(~gaps @ sample.counts > 0, 1 - gaps @ sample.shares, 0)
    basis = orthonormalise(filled, sample.shares)
    return make_designs(sample, name, left_out, {"tilting": model}, tilting=basis), seen


def to_match(R: Floats, seen: Floats) -> Floats:
    """To move the mean among some rows, the mean of all must move by their share of as much."""
    return np.where(seen == 1, R, R[0] + seen * (R - R[0]))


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

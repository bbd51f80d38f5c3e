"""The ways to fit a site."""

from flower_tfl.estimation.fits.learnt import learnt
from flower_tfl.estimation.fits.ridge import WeightLimits
from flower_tfl.estimation.fits.ridge_augmentation import penalised
from flower_tfl.estimation.site_fit import GLM, Adjustment
from flower_tfl.study.analysis import Analysis


def adjustment_of(analysis: Analysis, limits: WeightLimits | None = None) -> Adjustment:
    """A source gives the `limits` that its policy sets on weights."""
    if analysis.is_learnt:
        return learnt(limits)
    return penalised(limits) if analysis.is_penalised else GLM

"""The ways to adjust, by the study's key `adjustment`."""

from flower_tfl.estimation.penalised.augmentation import penalised
from flower_tfl.estimation.penalised.ridge_models import Allowed
from flower_tfl.estimation.site_fit import GLM, Adjustment
from flower_tfl.study.analysis import Analysis


def adjustment_of(analysis: Analysis, allowed: Allowed | None = None) -> Adjustment:
    """A site that is tilted says which tilts its policy has `allowed`."""
    return penalised(allowed) if analysis.is_penalised else GLM

"""A source's replicates: the paper's Step 2."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from flower_tfl.estimation.estimability.outcome_model import OutcomeModel
from flower_tfl.estimation.estimability.overlap import blame
from flower_tfl.estimation.samples.designs import Designs
from flower_tfl.estimation.samples.sample import MOST_LOST, Sample
from flower_tfl.estimation.site_fit import SiteFit, fit_site
from flower_tfl.numerics.arrays import Floats, finite_rows, masked
from flower_tfl.privacy.reply_rules import ReplyGate
from flower_tfl.protocol.reasons import Reason, Refusal, reason

TILTED, UNTILTED, PSI = "augmentation", "naive_augmentation", "outcome_coefficients"
Fits = dict[str, SiteFit]
"""With ρ and without, as the study needs, under the reply's names for the P_m that they give."""


def fit_source(source: Designs, c: Floats, R: Floats | None, full: Fits | None = None) -> Fits:
    """Replicates start from the `full` data's fits."""
    starts, fits = full or {}, {}
    if R is None or source.sample.analysis.needs_untilted:
        fits[UNTILTED] = fit_site(source, c, start=starts.get(UNTILTED))
    if R is not None:
        fits[TILTED] = fit_site(source, c, R, starts.get(TILTED), fits.get(UNTILTED))
    return fits


@dataclass(frozen=True, eq=False)
class Replicates:
    """The paper's Step 2: P_m, and ψ_m if it is shared, in every replicate."""

    sample: Sample
    gate: ReplyGate
    R: Floats | None
    full: Fits
    outcome_model: OutcomeModel | None

    def arrays(self, name: str) -> dict[str, Floats]:
        source, blamed = self.gate.source, Counter[str]()

        def block(positions: slice, c: Floats) -> dict[str, Floats]:
            R = None if self.R is None else self.R[positions]
            fits = fit_source(source, c, R, self.full) if positions.start else self.full
            if R is not None and (tilt := fits[TILTED].tilt):
                blamed.update(blame(source, tilt, R))
            return self._allowed(fits)

        arrays = self.sample.in_single_precision().replicate(f"Fitting {name}", block, source.width)
        for key in reversed(self.full):
            if self._loses_many(arrays[key]):
                raise Refusal(_why_lost(arrays["narrow"] if key == TILTED else None, blamed))
        keeps_psi = self.outcome_model and not self._loses_many(arrays[PSI])
        return {key: arrays[key] for key in (*self.full, *[PSI] * bool(keeps_psi))}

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

"""The working model against doubly robust effects that assume no shape, on the same draws."""

import numpy as np

from flower_tfl.findings.records import BinCheck, Interval, JointTest, ModelCheck
from flower_tfl.findings.subgroups import Bins
from flower_tfl.findings.target import Target
from flower_tfl.method.selection import NO_VARIANCE
from flower_tfl.method.structural import G
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain
from flower_tfl.samples.sample import Sample


def bin_contrasts(sample: Sample, bins: list[Bins]) -> Floats:
    """(bins, 2m): +1 for a bin's rows as treated and −1 as controls; the arm received first."""
    members = [one.index == group for one in bins for group in range(len(one.labels))]
    received = np.reshape(members, (-1, len(sample.arm))) * (2 * sample.arm - 1)
    return np.hstack([received, -received])


def check_model(target: Target, own: Uncertain) -> list[ModelCheck]:
    sample, link = target.sample, target.sample.analysis.link
    if not target.bins or not target.own:
        return []
    eta, contrasts = (
        sample.every_arm(sample.analysis.structural),
        bin_contrasts(sample, target.bins),
    )
    beta = own.draws @ target.structural.to_beta

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        shares = c @ np.abs(contrasts[:, : len(sample.arm)]).T
        modelled = G(sample, c, link, beta[positions], eta, contrasts)
        return {"modelled": modelled, "shares": np.where(shares > 0, shares, np.nan)}

    arrays = sample.replicate("Checking the model", block)
    checks, start = [], 0
    for bins in target.bins:
        span = slice(start, start := start + len(bins.labels))
        sums, modelled, shares = (
            one[:, span]
            for one in (target.own.bin_effects.draws, arrays["modelled"], arrays["shares"])
        )
        # Sums, not means: the equations tie the sums together exactly, which the rank then shows.
        robust, gap = Uncertain(sums / shares), Uncertain(sums - modelled, None, own.most_freedom)
        if not (robust + gap).has_interval:
            continue
        errors = np.sqrt(np.diag(robust.covariance))
        rows = [
            BinCheck(label=label, robust=Interval(estimate=value, std_error=error), modelled=model)
            for label, value, error, model in zip(
                bins.labels, robust.value, errors, modelled[0] / shares[0], strict=True
            )
        ]
        test = gap.test(NO_VARIANCE * np.trace(Uncertain(sums).covariance))
        checks.append(ModelCheck(modifier=bins.modifier, bins=rows, test=JointTest(**vars(test))))
    return checks

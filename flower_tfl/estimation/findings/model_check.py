"""The working model against doubly robust effects that assume no shape, on the same draws."""

import numpy as np

from flower_tfl.estimation.findings.effects import intervals
from flower_tfl.estimation.findings.records import BinCheck, JointTest, ModelCheck
from flower_tfl.estimation.samples.subgroups import bin_contrasts
from flower_tfl.estimation.selection import NO_VARIANCE
from flower_tfl.estimation.structural import G
from flower_tfl.estimation.target_fit import Target
from flower_tfl.numerics.arrays import Floats
from flower_tfl.numerics.uncertain import Uncertain


def check_model(target: Target, own: Uncertain) -> list[ModelCheck]:
    sample, link = target.population, target.sample.analysis.link
    if not target.bins or not target.own:
        return []
    eta, contrasts = (
        sample.every_arm(sample.analysis.structural),
        bin_contrasts(sample, target.bins),
    )
    beta = own.draws @ target.structural.to_beta

    members = np.sum(sample.by_arm(np.maximum(contrasts, 0)), axis=0)

    slopes = None
    if sample.analysis.is_penalised:  # β's replicates are to first order, so these must be too
        weights = np.tile(sample.shares, len(sample.analysis.arms))
        slopes = eta * (weights * link.variance(link.mean(beta[0] @ eta))) @ contrasts.T

    def block(positions: slice, c: Floats) -> dict[str, Floats]:
        shares = c @ members.T
        at = beta[positions] if slopes is None else np.tile(beta[0], (len(c), 1))
        modelled = G(sample, c, link, at, eta, contrasts)
        if slopes is not None:
            modelled += (beta[positions] - beta[0]) @ slopes
        return {"modelled": modelled, "shares": np.where(shares > 0, shares, np.nan)}

    arrays = sample.replicate("Checking the model", block)
    checks, start = [], 0
    for bins in target.bins:
        arms = (
            [f"{arm}, " for arm in sample.analysis.arms[1:]]
            if len(sample.analysis.arms) > 2
            else [""]
        )
        labels = [arm + label for arm in arms for label in bins.labels]
        span = slice(start, start := start + len(labels))
        sums, modelled, shares = (
            one[:, span]
            for one in (target.own.bin_effects.draws, arrays["modelled"], arrays["shares"])
        )
        # Sums, not means: the equations tie the sums together exactly, which the rank then shows.
        robust, gap = (
            Uncertain(draws, None, own.max_df) for draws in (sums / shares, sums - modelled)
        )
        if not (robust + gap).has_interval:
            continue
        rows = [
            BinCheck(label=label, robust=interval, modelled=model)
            for label, interval, model in zip(
                labels, intervals(robust), modelled[0] / shares[0], strict=True
            )
        ]
        test = gap.test(NO_VARIANCE * np.trace(Uncertain(sums).covariance))
        checks.append(ModelCheck(modifier=bins.modifier, bins=rows, test=JointTest(**vars(test))))
    return checks

"""The one-way digest by which a target knows its own data and draws again."""

import hashlib

import numpy as np

from flower_tfl.errors import InputError
from flower_tfl.estimation.samples.sample import Sample
from flower_tfl.estimation.structural import tilting_means
from flower_tfl.privacy.trimming import trim_target
from flower_tfl.protocol.messages import Request
from flower_tfl.study.site_file import PolicyTable


def commitment(sample: Sample) -> str:
    """One way, so that only the target can tell its draws from it. A summary needs none."""
    if not sample.analysis.sends_replicates:
        return ""
    changed = sample.draws.bayesian and sample.study.bootstrap.scheme != "bayesian"
    return _digest(sample.draws.seed, changed)


def is_commitment_to(request: Request, seed: int) -> bool:
    return request.commitment in (_digest(seed, False), _digest(seed, True))


def _digest(seed: int, made_continuous: bool) -> str:
    text = f"flower-tfl commitment {seed}{' continuous' if made_continuous else ''}"
    return hashlib.sha256(text.encode()).hexdigest()


def as_it_was(sample: Sample, sent: Request, policy: PolicyTable, place: str) -> Sample:
    """With the draws that made a request. Raises InputError if the data have changed since."""
    schemes = {commitment(one): one for one in (sample.with_continuous_weights(), sample)}
    if sent.commitment not in schemes:
        raise InputError(
            f"the target's data ({place}) or its secret have changed since this request was "
            "made. Restore them, or make a new request and ask the sources again."
        )
    sample = schemes[sent.commitment]
    if sent.means and not sample.analysis.is_private:  # noisy means stand, whatever the data become
        then, described = sent.means.values, trim_target(sample, policy, sent)
        now = tilting_means(described.sample, described.left_out)[: len(then)]
        if (np.abs(then - now) > 1e-9 * np.abs(now).max(axis=0)).any():  # masked rows pass
            raise InputError(
                f"the target's data ({place}) have changed since this request was made. "
                "Restore them, or make a new request and ask the sources again."
                if not sample.analysis.sends_replicates
                else "the target's replicates no longer give this request's means. Use the NumPy "
                "version that made it, or make a new request."
            )
    return sample

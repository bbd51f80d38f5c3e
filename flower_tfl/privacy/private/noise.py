"""Where the noise comes from: OpenDP at a real site, and NumPy in a rehearsal."""

import numpy as np

from flower_tfl.numerics.arrays import Integers
from flower_tfl.privacy.private.noisy_sums import Noise
from flower_tfl.protocol.reasons import Refusal, reason


def secure_noise() -> Noise:
    """The discrete Gaussian, sampled exactly, from a generator that cannot be seeded."""
    try:
        from opendp import domains, measurements, metrics, mod
    except ImportError:
        raise Refusal(reason("lacks_extra", "private")) from None
    mod.enable_features("contrib")
    space = domains.vector_domain(domains.atom_domain(T="i64")), metrics.l2_distance(T=float)

    def noise(totals: Integers, sd: float) -> Integers:
        return np.array(measurements.make_gaussian(*space, scale=sd)(totals.tolist()))

    return noise


def rehearsal_noise(seed: int) -> Noise:
    """Whoever knows the seed can take it off again, so it protects nobody."""
    generator = np.random.default_rng(seed)

    def noise(totals: Integers, sd: float) -> Integers:
        return totals + np.rint(generator.normal(0, sd, len(totals))).astype(np.int64)

    return noise

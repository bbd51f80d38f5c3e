"""Who is at risk of being censored, and when.

At a tie, events come before censorings, so a patient is not at risk of censoring on the day of
their event.
"""

from dataclasses import dataclass

import numpy as np

from flower_tfl.numerics.arrays import Floats, Integers, Mask
from flower_tfl.numerics.chunked import sums_by


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Each stratum has an empty slot, and then one for each time at which somebody is censored.

    last    (m,) the last slot at which each row is at risk; a censored row's own
    before  (m,) the last slot before min(time, horizon)
    """

    censored: Mask
    last: Integers
    before: Integers
    strata: list[slice]

    @property
    def slots(self) -> int:
        return int(self.strata[-1].stop)

    def leaving(self, values: Floats) -> Floats:
        """(q, slots): the sums of values (q, m) over the rows whose last slot each is."""
        return sums_by(self.last, self.slots, values)

    def at_risk(self, values: Floats) -> Floats:
        return self.accumulate(self.leaving(values), backwards=True)

    def accumulate(self, by_slot: Floats, backwards: bool = False) -> Floats:
        """Running sums within each stratum, in place."""
        for own in self.strata:
            part = by_slot[:, own][:, :: -1 if backwards else 1]
            part.cumsum(axis=1, out=part)
        return by_slot


def risk_sets(time: Floats, censored: Mask, stratum: Floats, horizon: float) -> RiskSets:
    """Censoring from the horizon on is left out. K does not need it, and it is often of another
    kind, such as the study's end, which would distort a Cox model.
    """
    last, before = np.zeros((2, len(time)), dtype=np.int32)
    censored, strata = censored & (time < horizon), list[slice]()
    for value in np.unique(stratum):
        own = stratum == value
        times, start = np.unique(time[own & censored]), strata[-1].stop if strata else 0
        last[own] = start + np.searchsorted(times, time[own]) + censored[own]
        before[own] = start + np.searchsorted(times, np.minimum(time[own], horizon))
        strata.append(slice(start, start + 1 + len(times)))
    return RiskSets(censored, last, before, strata)

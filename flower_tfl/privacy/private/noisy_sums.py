"""The proof of the private exchange is `PrivateRows.noisy_sum`. All else is post-processing.

Adding or removing a patient moves a sum by one vector, whose length is at most GRID. Discrete
Gaussian noise with an SD of GRID / √(2ρ) makes that ρ-zCDP (Canonne, Kamath and Steinke, 2020),
and the ρ of sums add up, however each was chosen from the earlier ones (Bun and Steinke, 2016).
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from flower_tfl.data.private_table import patient_column
from flower_tfl.data.table import Table
from flower_tfl.estimation.fits.noisy import noisy_tilting_means
from flower_tfl.estimation.fits.noisy_statistics import PatientVectors, Rows, lengths
from flower_tfl.estimation.pipelines import private
from flower_tfl.numerics.arrays import Floats, Integers
from flower_tfl.privacy.rules import study_objections
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.reasons import Reason, Refusal, reason
from flower_tfl.protocol.values import Matrix, Summary
from flower_tfl.study.analysis import compile_analysis
from flower_tfl.study.plan import Study
from flower_tfl.study.settings import tidy_text
from flower_tfl.study.site_file import SiteFile

# From ε to zero-concentrated differential privacy (zCDP), in which budgets add up, and back.
#
# By Canonne, Kamath and Steinke (2020), ρ-zCDP is (ε, δ)-differential privacy for every α > 1 and
#
#     ε = αρ + log(1 − 1/α) − (log δ + log α) / (α − 1)
#
# Both directions take the best α of one fixed grid, so each undoes the other.


DELTA = 1e-6

_ALPHA = 1 + np.geomspace(1e-4, 1e5, 4001)
_OFFSET = np.log1p(-1 / _ALPHA) - np.log(DELTA * _ALPHA) / (_ALPHA - 1)


def epsilon_of(rho: float) -> float:
    """The ε that ρ-zCDP guarantees at δ = DELTA."""
    return float((_ALPHA * rho + _OFFSET).min()) if rho > 0 else 0.0


def rho_of(epsilon: float) -> float:
    """The largest ρ that guarantees this ε at δ = DELTA."""
    return float(((epsilon - _OFFSET) / _ALPHA).max()) if epsilon > 0 else 0.0


# The mechanism


Noise = Callable[[Integers, float], Integers]
"""Adds noise with a given SD to each of some whole numbers."""

GRID = 2**24
"""Vectors are summed as whole numbers, so a sum has no rounding that other patients could move."""

LONGEST = 0.999 * GRID
"""The rest is a margin for the rounding within a vector, and in the shares."""

BLOCK_ROWS = 4096
KEPT_ROWS = 200_000
"""Rows are summed a block at a time. Up to this many, the blocks are kept between sums."""


class PrivateRows:
    """A site's rows, which answer only noisy sums, until they have spent `rho`."""

    def __init__(self, table: Table, rho: float, noise: Noise) -> None:
        self._table = _in_order_of_patient(table)
        self._rho = rho
        self._noise = noise
        self._kept = list(_blocks(self._table)) if table.rows <= KEPT_ROWS else []
        self.has_repeated_rows = table.cluster is not None
        self.left = 1.0  # the share of rho that is unspent

    def noisy_sum(self, vectors: PatientVectors, bound: float, share: float) -> Floats:
        """The sum of the patients' vectors, each cut to the length `bound`, with noise."""
        if not 0 < share <= self.left + 1e-9:
            raise ValueError(f"a sum asked for {share} of the budget, and {self.left} is left")
        self.left -= share
        totals = []
        for rows in self._kept or _blocks(self._table):
            with np.errstate(all="ignore"):
                v = vectors(rows) / bound
                length = lengths(v)
                cut = np.where(np.isfinite(length), v * (LONGEST / np.maximum(length, 1)), 0)
            totals.append(cut.astype(np.int64).sum(axis=1))  # rounds towards 0
        noisy = self._noise(np.sum(totals, axis=0), GRID / math.sqrt(2 * share * self._rho))
        return np.asarray(noisy * (bound / LONGEST))

    def noise_sd(self, bound: float, share: float) -> float:
        """The SD of the noise that `noisy_sum` adds to each entry."""
        return bound * GRID / LONGEST / math.sqrt(2 * share * self._rho)


def _in_order_of_patient(table: Table) -> Table:
    if table.cluster is None:
        return table
    order = np.argsort(table.cluster, kind="stable")
    columns = {name: values[order] for name, values in table.columns.items()}
    return Table(table.place, columns, table.rows, cluster=table.cluster[order])


def _blocks(table: Table) -> Iterator[Rows]:
    """The rows in blocks that split no patient. There is one block even if the table is empty."""
    patient = table.cluster
    start = 0
    while True:
        stop = min(start + BLOCK_ROWS, table.rows)
        first_rows = None
        if patient is not None and stop:
            stop = int(np.searchsorted(patient, patient[stop - 1], side="right"))
            first_rows = np.flatnonzero(np.diff(patient[start:stop], prepend=-1))
        columns = {name: values[start:stop] for name, values in table.columns.items()}
        yield Rows(columns, stop - start, first_rows)
        if stop == table.rows:
            return
        start = stop


# Where the noise comes from: OpenDP at a real site, and NumPy in a rehearsal.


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


# What a site refuses under the private exchange. None of it depends on the rows.


def private_objections(study: Study, site: SiteFile, as_target: bool) -> list[Reason]:
    """The policy's objections to a private study, at a source or at its target."""
    policy = site.policy
    objections = study_objections(study, policy)
    if "private" not in policy.exchanges:
        return objections
    if (study.epsilon or 0) > policy.epsilon_budget:
        objections.append(reason("over_budget"))
    if not (as_target or policy.share_outcome_model):
        objections.append(reason("needs_outcome_model"))
    cluster = study.bootstrap.cluster
    if cluster is not None:
        local_name = site.columns.get(cluster, cluster)
        patient = patient_column(site) or ""
        if tidy_text(local_name).casefold() != tidy_text(patient).casefold():
            objections.append(reason("cluster_not_patient", cluster))
    return objections


# The only code that fills a private request or answer. The table goes nowhere but behind
# `PrivateRows`, and every field is sent whatever the rows hold.


def private_request(study: Study, table: Table, name: str, noise: Noise) -> Request:
    """The target's request, whose means are noisy."""
    analysis = compile_analysis(study)
    rows = PrivateRows(table, rho_of(study.epsilon or 0), noise)
    R = noisy_tilting_means(analysis, rows)
    return make_request(study, name, Matrix(analysis.tilting.names, R[None]), "")


def private_answer(request: Request, table: Table, name: str, noise: Noise) -> Answer:
    """A source's answer, every number of which comes from noisy sums."""
    study = request.study
    analysis = compile_analysis(study)
    noisy = private.compute(request, name, PrivateRows(table, rho_of(study.epsilon or 0), noise))
    nothing = np.zeros((0, 0))
    return Answer(
        rows=round(noisy.rows),
        epsilon=study.epsilon,
        outcome_coefficients=Matrix(study.model("outcome", name).names, noisy.psi[None]),
        residual_coefficients=Matrix(analysis.by_arm.names, noisy.delta[None]),
        residual_confounding=noisy.confounding,
        outcome_sd=noisy.outcome_sd if analysis.sends_outcome_sd else None,
        summary=Summary((), nothing, noisy.covariance, nothing, model_based=False),
    )

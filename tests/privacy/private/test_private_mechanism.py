"""The function that carries the proof, and that nothing else lets the rows into a message."""

import math
import sys

import numpy as np
import pytest
from helpers import patients, study
from private_networks import PRIVATE
from scipy.stats import kstest, norm

from flower_tfl.data.private_table import private_table
from flower_tfl.data.table import Table
from flower_tfl.privacy.private import noisy_sums
from flower_tfl.privacy.private.noisy_sums import (
    DELTA,
    GRID,
    PrivateRows,
    epsilon_of,
    private_answer,
    private_request,
    rehearsal_noise,
    rho_of,
    secure_noise,
)
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.files import from_text, to_text
from flower_tfl.protocol.messages import Reply
from flower_tfl.protocol.reasons import Refusal
from flower_tfl.study.site_file import SiteFile


def exact_sum(values, bound, patient=None):
    table = Table("", {"x": np.array(values, float)}, len(values), cluster=patient)
    rows = PrivateRows(table, 1, lambda totals, sd: totals)
    return rows.noisy_sum(lambda rows: rows.by_patient(rows.columns["x"] * [[3], [4]]), bound, 1)


def test_a_long_vector_is_cut_and_one_that_is_not_finite_counts_for_nothing():
    assert exact_sum([0.1, 1000], 5) == pytest.approx([3.3, 4.4], abs=1e-5)
    assert exact_sum([1, np.nan, np.inf, 1e300], 5) == pytest.approx([3, 4], abs=1e-5)
    assert list(exact_sum([], 5)) == [0, 0]


def test_a_patients_rows_are_summed_before_the_cut_across_blocks(monkeypatch):
    monkeypatch.setattr(noisy_sums, "BLOCK_ROWS", 2)
    patient = np.array([1, 0, 1, 2, 1, 1, 1])
    assert exact_sum([1] * 7, 5, patient) == pytest.approx([9, 12], abs=1e-5)


def test_no_sum_can_overspend():
    rows = PrivateRows(Table("", {}, 3), 1, rehearsal_noise(0))

    def count(share):
        return rows.noisy_sum(lambda rows: np.ones((1, rows.size)), 1, share)

    count(0.7)
    for share in (0.31, 0, -1, math.nan):
        with pytest.raises(ValueError, match="budget"):
            count(share)


@pytest.mark.parametrize("epsilon", [0.1, 1, 4, 20])
def test_the_conversion_is_opendps_and_holds_for_a_gaussian(epsilon):
    import opendp.prelude as dp

    dp.enable_features("contrib")
    rho = rho_of(epsilon)
    mu, space = math.sqrt(2 * rho), (dp.atom_domain(T=int), dp.absolute_distance(T=float))
    theirs = dp.c.make_zCDP_to_approxDP(dp.m.make_gaussian(*space, 1 / mu)).map(1.0).epsilon(DELTA)
    assert epsilon * (1 - 1e-4) < theirs < epsilon * (1 + 1e-9)
    assert epsilon_of(rho) == pytest.approx(epsilon, rel=1e-12)
    exact = norm.cdf(mu / 2 - epsilon / mu) - math.exp(epsilon) * norm.cdf(-mu / 2 - epsilon / mu)
    assert DELTA / 20 < exact < DELTA


def test_opendps_noise_is_gaussian_and_never_repeats():
    first, second = (secure_noise()(np.full(1500, 7), 3.0 * GRID) for _ in range(2))
    assert first.dtype == np.int64 and not np.array_equal(first, second)
    assert kstest(np.append(first, second) / (3 * GRID), "norm").pvalue > 1e-8


def test_without_opendp_a_site_declines(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendp", None)
    with pytest.raises(Refusal) as refusal:
        secure_noise()
    assert refusal.value.reason.code == "lacks_extra"


CAPS = PRIVATE["caps"] | {"y": [0, 40]}
STUDIES = {
    "binary": {},
    "count": {"family": "count", "caps": CAPS, "modifiers": ["sex", "age"]},
    "continuous": {
        "family": "continuous",
        "caps": CAPS,
        "models": {"outcome": "a * sex + log(age) + I(age**2)"},
    },
    "three arms": {"treatment": "stage", "covariates": ["age", "ckd"]},
}


def table_of(plan, frame, clustered):
    site = SiteFile(name="north", policy={"patient_id": "mrn"} if clustered else {})
    return private_table(plan, frame, site)


def messages(plan, table, noise):
    """A request, and a reply to another's, from the same rows."""
    others = table_of(plan, patients(9, family=plan.family), False)
    asked = private_request(plan, others, "home", rehearsal_noise(0))
    reply = Reply(asked.request_id, "north", private_answer(asked, table, "north", noise))
    check_reply(from_text(to_text(reply)), asked)
    return to_text(private_request(plan, table, "north", noise)), to_text(reply)


class Recording:
    """Keeps each sum before and after its noise. Given an earlier one, it repeats its output."""

    def __init__(self, earlier=None):
        self.earlier, self.totals, self.sds, self.noisy = earlier, [], [], []
        self.noise = rehearsal_noise(1)

    def __call__(self, totals, sd):
        noisy = self.earlier.noisy[len(self.noisy)] if self.earlier else self.noise(totals, sd)
        self.totals.append(totals)
        self.sds.append(sd)
        self.noisy.append(noisy)
        return noisy


@pytest.fixture(params=STUDIES)
def plan(request):
    return study(**PRIVATE | STUDIES[request.param])


def rows_for(plan, rows=300):
    return patients(1, rows, plan.family).assign(mrn=lambda frame: frame.index // 3)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_same_noisy_sums_give_the_same_message_whatever_the_rows(plan, clustered):
    frame, first = rows_for(plan), Recording()
    sent = messages(plan, table_of(plan, frame, clustered), first)
    others = [
        frame[:0],
        frame[:1],
        frame.assign(age="?"),
        frame.assign(y=0, a=0, sex="F", stage="I", age=1e9, mrn=1),
        rows_for(plan, 5000),
    ]
    for other in others:
        again = Recording(first)
        assert messages(plan, table_of(plan, other, clustered), again) == sent
        assert again.sds == first.sds
    spent = sum(GRID**2 / (2 * sd**2) for sd in first.sds)
    assert spent == pytest.approx(2 * rho_of(2), rel=1e-9)


@pytest.mark.parametrize("clustered", [False, True])
def test_every_sum_is_of_vectors_that_each_depend_on_one_patient(plan, clustered):
    """So the sum over everybody is the sum of two parts' sums, and one patient's is short."""
    frame, whole = rows_for(plan), Recording()
    frame.loc[:2, ["age", "y"]] = 110, frame.y.max()
    messages(plan, table_of(plan, frame, clustered), whole)
    one, rest, cut = Recording(whole), Recording(whole), 3 if clustered else 1
    messages(plan, table_of(plan, frame[:cut], clustered), one)
    messages(plan, table_of(plan, frame[cut:], clustered), rest)
    for total, own, others in zip(whole.totals, one.totals, rest.totals, strict=True):
        np.testing.assert_array_equal(total - others, own)
        assert np.linalg.norm(total - others) <= GRID


def far_from_zero(count):
    """Terms whose standardising cancels twelve digits, and so magnifies any rounding."""
    return " + ".join(f"I(age * {1 + index / 7:.3f} + 1e12)" for index in range(count))


CURVED = "rcs(age, knots=[45, 60, 75]) + log(age) + I(age**1.7) + sqrt(age):stage + ckd"
SPLINE = "bs(age, knots=[50, 65], lower_bound=18, upper_bound=110) + sex"
FORMULAS = {
    "far from zero": dict.fromkeys(("tilting", "propensity", "outcome"), far_from_zero(12)),
    "curved": {"tilting": SPLINE, "propensity": CURVED, "outcome": f"a * sex + {CURVED}"},
}


def patients_vectors(plan, tables, monkeypatch):
    """For each sum of a request and a reply, the vectors that each of the tables would add."""
    by_sum, noisy_sum = [], PrivateRows.noisy_sum
    blocks = [list(noisy_sums._blocks(table)) for table in tables]

    def recording(self, vectors, bound, share):
        by_sum.append([np.hstack([vectors(rows) for rows in own]) for own in blocks])
        return noisy_sum(self, vectors, bound, share)

    asked = private_request(plan, tables[0], "home", rehearsal_noise(0))
    monkeypatch.setattr(PrivateRows, "noisy_sum", recording)
    private_request(plan, tables[0], "north", rehearsal_noise(1))
    private_answer(asked, tables[0], "north", rehearsal_noise(2))
    return by_sum


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("formulas", FORMULAS)
@pytest.mark.parametrize("kind", STUDIES)
def test_a_patients_vector_is_the_same_to_the_bit_whoever_else_is_there(
    kind, formulas, clustered, monkeypatch
):
    models = FORMULAS[formulas]
    if kind == "three arms":
        models = {role: text.replace("stage", "ckd") for role, text in models.items()}
        models = {role: text.replace("a * sex", "stage * sex") for role, text in models.items()}
    plan = study(**PRIVATE | STUDIES[kind] | {"models": models})
    each = 10 if clustered else 1
    frame = rows_for(plan, 67 * each).assign(mrn=lambda frame: frame.index // each)
    parts = [(0, 67), (1, 67), (3, 64), (0, 1), (66, 67), (20, 22), (7, 40)]
    tables = [table_of(plan, frame[a * each : b * each], clustered) for a, b in parts]
    by_sum = patients_vectors(plan, tables, monkeypatch)
    assert len(by_sum) > 20
    for everyone, *others in by_sum:
        for (start, stop), own in zip(parts[1:], others, strict=True):
            np.testing.assert_array_equal(own, everyone[:, start:stop])


def test_one_more_patient_moves_no_sum_of_sixty_such_terms_beyond_its_bound():
    plan = study(**PRIVATE, models={"propensity": far_from_zero(60), "outcome": far_from_zero(60)})
    frame, first = rows_for(plan, 604), Recording()
    messages(plan, table_of(plan, frame, False), first)
    messages(plan, table_of(plan, frame[1:], False), second := Recording(first))
    for total, without in zip(first.totals, second.totals, strict=True):
        assert np.linalg.norm(total - without) <= GRID


@pytest.mark.parametrize("epsilon", [0.01, 0.3, 1e6])
@pytest.mark.parametrize("rows", [0, 1, 12])
def test_a_site_of_any_size_sends_the_same_fields(plan, epsilon, rows):
    plan = plan.model_copy(update={"epsilon": epsilon})
    small, large = (
        from_text(messages(plan, table_of(plan, rows_for(plan, n), False), rehearsal_noise(n))[1])
        for n in (rows, 300)
    )
    assert small.content.rows >= 1
    shapes = [
        {name: np.shape(getattr(value, "values", value)) for name, value in vars(one).items()}
        for one in (small.content, large.content)
    ]
    assert shapes[0] == shapes[1]

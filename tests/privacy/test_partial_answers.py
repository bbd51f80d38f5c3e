"""Playing the recipient of a partial answer, and of the smallest sites that give one."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import OPEN

import flower_tfl as tfl
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.protocol import files
from flower_tfl.protocol.reasons import Reason
from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy

KEYS = {
    "outcome": "y",
    "treatment": "a",
    "family": "binary",
    "covariates": ["age", "stage", "rare"],
    "modifiers": ["sex"],
    "levels": {"stage": ["I", "II", "III"]},
    "exchange": "summary",
    "adjustment": "penalised",
}
PLAN = tfl.Study(**KEYS)


def cohort(seed, rows=80):
    """Every arm and sex has a quarter of the rows."""
    random, place = np.random.default_rng(seed), np.arange(rows)
    return pd.DataFrame(
        {
            "age": random.normal(68, 14, rows).round(1),
            "stage": random.choice(["I", "II", "III"], rows, p=[0.5, 0.25, 0.25]),
            "rare": random.binomial(1, 0.3, rows),
            "sex": place % 2,
            "a": place // 2 % 2,
            "y": random.binomial(1, 0.4, rows),
        }
    )


def site(plan, name, frame, policy):
    return gather_sites(plan, [(name, frame)], 0, read_policy(policy))[0]


def request_of(plan, frame, policy=None):
    return ask(site(plan, "target", frame, policy), plan).request


def reply_of(frame, plan=PLAN, policy=None, request=None):
    request = request or request_of(plan, cohort(0, 300).assign(time=50, cost=np.arange(300)))
    reply = draft_reply(site(plan, "source", frame, policy), lambda: request).reply
    return files.from_text(files.to_text(reply))


def contents(message):
    """Every value in its file, by where it stands."""

    def walk(value, path):
        if isinstance(value, dict | list):
            for key, own in value.items() if isinstance(value, dict) else enumerate(value):
                yield from walk(own, (*path, key))
        elif path[-1] not in ("checksum", "request_id"):
            yield path, value

    return dict(walk(json.loads(files.to_text(message)), ()))


def are_the_same(one, other, within=1e-10):
    mine, theirs = contents(one), contents(other)
    return mine.keys() == theirs.keys() and all(
        abs(value - theirs[key]) <= within if isinstance(value, float) else value == theirs[key]
        for key, value in mine.items()
    )


@pytest.mark.parametrize("count", [1, 2])
def test_the_patients_of_a_thin_cell_leave_no_trace(count):
    frame = cohort(1)
    cell = frame.query("a == 1 and sex == 1")
    never, thin = frame.drop(cell.index), frame.drop(cell.index[count:])
    assert reply_of(thin).content.left_out == ("a[1]:sex[1]",)
    assert are_the_same(reply_of(thin), reply_of(never))
    assert not are_the_same(reply_of(thin, policy=OPEN), reply_of(never, policy=OPEN))


@pytest.mark.parametrize(
    ("column", "usual", "thin", "named"),
    [
        ("rare", [0], 1, "rare"),
        ("rare", [1], 0, "rare"),
        ("stage", ["I", "I", "II"], "III", "stage[III]"),
        ("stage", ["II", "II", "III"], "I", "stage[I]"),
    ],
)
def test_nor_do_those_of_a_thin_level(column, usual, thin, named):
    """Not by subtraction from the other levels, nor through π, nor in a source's or a request's."""
    never = cohort(2).assign(**{column: np.resize(usual, 80)})
    some = never.copy()
    some.loc[[0, 3], column] = thin
    assert named in reply_of(some).content.left_out
    assert are_the_same(reply_of(some), reply_of(never))
    assert not are_the_same(reply_of(some, policy=OPEN), reply_of(never, policy=OPEN))
    assert named in request_of(PLAN, some).left_out
    assert are_the_same(request_of(PLAN, some), request_of(PLAN, never))


def test_a_result_does_not_give_back_a_level_that_the_request_left_out():
    own = cohort(0, 300).assign(stage=np.resize(["I", "I", "II"], 300))
    own.loc[[0, 3], "stage"] = "III"
    findings = tfl.simulate(PLAN, own, {"north": cohort(1)})._findings
    rows = {row.level: row.counts for row in findings.diagnostics.baseline if row.column == "stage"}
    # The request counts 200 in stage I, so its two true counts would give away the other two.
    assert None in rows["I"] and None in rows["III"]
    shifts = dict(zip(findings.shift_terms, findings.sites[1].shift.before, strict=True))
    source_share = (cohort(1).stage == "I").mean()
    assert shifts["stage[III]"] is None
    assert shifts["stage[I]"] == pytest.approx((round(source_share, 3) - 2 / 3) / np.sqrt(2 / 9))


def test_a_dominant_value_is_in_no_sum_and_hardly_moves_the_rest():
    plan = tfl.Study(**KEYS | {"covariates": ["age", "cost"], "levels": {}})
    replies = []
    for cost in (1e6, 1e7):
        frame = cohort(3).assign(cost=[cost, *range(79)])
        replies.append(reply := reply_of(frame, plan))
        assert reply.content.left_out == ("cost",)
        assert [key[1] for key, value in contents(reply).items() if value == "cost"] == ["left_out"]
    assert are_the_same(*replies, within=1e-4)


def test_a_slope_on_one_event_is_left_out():
    """The sum of age over an arm's events would be that patient's age."""
    plan = tfl.Study(**KEYS | {"covariates": [], "modifiers": ["age"], "levels": {}})
    frame = cohort(4)
    frame.loc[frame.a == 1, "y"] = [1] + [0] * 39
    answer = reply_of(frame, plan).content
    assert answer.left_out == ("a:age",)
    assert "a:age" not in answer.augmentation.columns + answer.outcome_coefficients.columns


def test_a_subgroup_with_one_cost_is_answered_for_only_with_its_arm():
    """The subgroup's mean would be that cost. Setting it aside would bias the arm's."""
    plan, frame = tfl.Study(**KEYS | {"family": "continuous"}), cohort(4).assign(y=np.arange(80))
    frame.loc[(frame.a == 1) & (frame.sex == 1), "y"] = [50] + [0] * 19
    answer = reply_of(frame, plan).content
    assert (answer.rows, answer.left_out) == (80, ("a:sex",))
    assert "a:sex" not in answer.augmentation.columns + answer.outcome_coefficients.columns
    assert answer.cell_sizes.columns == ("a[0]", "a[1]")


@pytest.mark.parametrize(
    ("frame", "policy", "code"),
    [
        (cohort(5).assign(y=[1, 1] + [0] * 78), None, "small_arm_or_outcome"),
        (cohort(5, 9).assign(sex=0, y=[0, 1, 1] * 3), None, "low_effective_n"),
        (cohort(5, 40), {"min_cell": 11}, "too_few_rows"),
        (
            cohort(5, 20).assign(y=[0, 1, 1, 0, 1] * 4),
            {"max_parameter_share": 0.09},
            "too_few_rows",
        ),
    ],
)
def test_what_the_policy_forbids_of_the_structural_model_is_still_declined(frame, policy, code):
    why = reply_of(frame, policy=policy).content
    assert isinstance(why, Reason) and code in [one.code for one in why.each]


@pytest.mark.parametrize("seed", range(12))
def test_every_answer_keeps_the_policy(seed):
    """Counted from the rows, with none of the site's own code."""
    random = np.random.default_rng(seed)
    frame, least = cohort(seed, 400).sample(random.integers(25, 70), random_state=seed), 5
    answer = reply_of(frame, policy={"min_cell": least}).content
    kept = frame[frame.groupby(["a", "sex"]).y.transform("size") >= least]
    if isinstance(answer, Reason):
        assert len(kept) < 10 or 0 < min(kept.y.sum(), (1 - kept.y).sum()) < least
        return
    assert answer.rows == len(kept) and answer.effective_n >= 10
    assert len(answer.outcome_coefficients.columns) <= answer.rows / 3
    counts = answer.profile.values[0] * answer.rows
    for name, count in zip(answer.profile.columns[1:], counts[1:].round(), strict=True):
        assert name == "age" or not 0 < min(count, answer.rows - count) < least


def test_a_crafted_mean_cannot_put_the_weight_on_a_few():
    request = request_of(PLAN, cohort(0, 300))
    means = request.means.values.copy()
    means[0, request.means.columns.index("age")] = 140
    crafted = replace(request, means=replace(request.means, values=means))
    assert reply_of(cohort(6, 24), request=crafted).content.effective_n >= 12


def test_nor_on_one_patient_of_a_small_cell():
    """That cell's mean outcome for the target would be the patient's own."""
    keys = {"family": "continuous", "covariates": ["age"], "modifiers": [], "levels": {}}
    plan = tfl.Study(**KEYS | keys, models={"outcome": "a", "propensity": "1"})
    frame = cohort(9, 200).assign(
        a=[1] * 3 + [0] * 197, y=np.random.default_rng(0).normal(size=200)
    )
    frame.loc[:2, ["age", "y"]] = [[98, 2.5], [45, -0.8], [50, -0.2]]
    request = request_of(plan, cohort(0, 300).assign(age=lambda f: f.age + 10))

    def treated_mean(policy):
        answer = reply_of(frame, plan, policy, request).content
        return answer.outcome_coefficients.values.sum() + answer.augmentation.values[0, 1]

    assert abs(treated_mean(OPEN) - 2.5) < 0.6 and abs(treated_mean(None) - 0.5) < 0.2


def test_a_small_site_sends_no_covariance_and_no_exact_size():
    frame = cohort(7, 32)
    answer = reply_of(frame).content
    assert not answer.summary.covariance.size and not answer.summary.jacobian.size
    assert answer.naive_augmentation is None
    steps = 4 * np.log2(answer.cell_sizes.values)
    np.testing.assert_allclose(steps, steps.round(), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [12, 16])
def test_other_ages_give_the_smallest_sites_very_reply(rows):
    """Even a recipient who knows every arm, sex and outcome cannot solve for the ages."""
    plan = tfl.Study(**KEYS | {"covariates": ["age"], "levels": {}})
    frame, request = cohort(8, rows), request_of(plan, cohort(0, 300))

    def sent(ages):
        found = contents(reply_of(frame.assign(age=ages), plan, request=request))
        return np.array([value for value in found.values() if isinstance(value, float)])

    def slopes(ages):
        return np.transpose([sent(ages + step) - sent(ages) for step in 1e-4 * np.eye(rows)]) / 1e-4

    true = frame.age.to_numpy()
    wanted, other = sent(true), true
    free = np.linalg.svd(slopes(true))[2][-1]
    other = true + 3 * free / np.abs(free).max()
    for _ in range(6):
        other = other - np.linalg.pinv(slopes(other), 1e-7) @ (sent(other) - wanted)
    np.testing.assert_allclose(sent(other), wanted, atol=1e-7)
    assert np.abs(np.sort(other) - np.sort(true)).max() > 1

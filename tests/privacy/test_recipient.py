"""Playing the recipient, with only a message and rows of one's own.

Each attempt must succeed against a site whose guards are off, and fail by default.
"""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from helpers import OPEN
from scipy.optimize import linprog

import flower_tfl as tfl
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.protocol import files
from flower_tfl.protocol.reasons import Reason
from flower_tfl.runtime.simulation.given_sites import gather_sites, read_policy

KEYS = {"outcome": "y", "treatment": "a", "family": "continuous", "covariates": ["age", "sex"]}


def cohort(seed, rows=400):
    """Costs of about 8,000."""
    random = np.random.default_rng(seed)
    sex, a = random.integers(2, size=(2, rows))
    y = np.exp(random.normal(9, 0.6, rows)).round()
    return pd.DataFrame({"age": random.normal(68, 14, rows).round(1), "sex": sex, "a": a, "y": y})


def site(plan, name, frame, policy):
    return gather_sites(plan, [(name, frame)], 0, read_policy(policy))[0]


def request_of(plan, frame, policy=None):
    return files.from_text(files.to_text(ask(site(plan, "target", frame, policy), plan).request))


def drafted(plan, frame, policy=None, own=None):
    request = request_of(plan, cohort(0) if own is None else own, OPEN)
    return draft_reply(site(plan, "source", frame, policy), lambda: request)


def reply_of(*given, **more):
    return files.from_text(files.to_text(drafted(*given, **more).reply)).content


def test_exact_doses_from_a_request():
    doses = [21.37, 24.61, 19.83]
    frame = cohort(0).assign(dose=[*doses, *[0] * 397])
    plan = tfl.Study(**KEYS | {"covariates": ["age", "dose"]})

    def recovered(policy):
        sums = 400 * request_of(plan, frame, policy).means.values[:, 2]
        return [dose for dose in doses if np.isclose(sums, dose, rtol=0, atol=1e-6).any()]

    assert recovered(OPEN) == doses and recovered(None) == []


def test_exact_ages_from_a_small_cells_slope():
    frame = cohort(0).assign(rare=[1] * 4 + [0] * 396)
    plan = tfl.Study(**KEYS | {"covariates": ["age", "rare"]}, models={"tilting": "age * rare"})

    def recovered(policy):
        means = request_of(plan, frame, policy).means.values
        ratios = means[:, 3] / np.where(means[:, 2] > 0, means[:, 2], np.nan)
        return sum(np.isclose(ratios, age, rtol=0, atol=1e-6).any() for age in frame.age[:4])

    assert recovered(OPEN) == 4 and recovered(None) == 0


def test_exact_outcomes_from_a_reply():
    """Four patients in an arm have a cost, and the rest none."""
    frame, costs = cohort(1).assign(a=[1, 0] * 200), [9001, 8503, 7717, 8210]
    frame.loc[frame.a == 1, "y"] = [*costs, *[0] * 196]
    plan = tfl.Study(**KEYS, models={"outcome": "a", "tilting": "1"})

    def recovered(policy):
        means = reply_of(plan, frame, policy).outcome_coefficients.values.sum(axis=1)
        sums = np.outer(means, np.arange(150, 250))  # the arm's size in a resample is unknown
        return sum(np.isclose(sums, cost, rtol=0, atol=1e-5).any() for cost in costs)

    assert recovered(OPEN) >= 3 and recovered(None) == 0


def with_outlier(cost, rows=4000):
    frame = cohort(1, rows)
    frame.loc[0] = {"age": 91.0, "sex": 1, "a": 1, "y": cost}
    return frame


def outliers_age(plan, answer):
    """The leading direction of ψ's covariance, times the design's Gram matrix, is one row."""
    own = cohort(0, 4000)
    design = plan.model("outcome").matrix({name: own[name].to_numpy() for name in own}, len(own))
    root = np.linalg.cholesky(design @ design.T)
    psi = answer.outcome_coefficients.values
    covariance = (
        answer.summary.covariance[-len(design) :, -len(design) :]
        if answer.summary
        else np.cov(psi[1:].T)
    )
    row = root @ np.linalg.eigh(root.T @ covariance @ root)[1][:, -1]
    return row[plan.model("outcome").names.index("age")] / row[0]


@pytest.mark.parametrize("exchange", ["replicates", "summary"])
def test_an_outliers_row_from_a_reply(exchange):
    plan, frame = tfl.Study(**KEYS, exchange=exchange), with_outlier(2_000_000)
    assert outliers_age(plan, reply_of(plan, frame, OPEN)) == pytest.approx(91, abs=4)
    assert reply_of(plan, frame) == Reason("dominance", ("y",))


def test_an_influential_patient_who_does_not_dominate():
    """The outcome's spread is mostly the arms' difference, so the outlier hides within it."""
    plan, frame = tfl.Study(**KEYS, exchange="summary"), with_outlier(2_000_000)
    frame["y"] += 100_000 * frame.a
    assert outliers_age(plan, reply_of(plan, frame, OPEN)) == pytest.approx(91, abs=4)
    answer, moved = reply_of(plan, frame), reply_of(plan, frame.assign(age=[45, *frame.age[1:]]))
    assert answer.summary.model_based
    assert outliers_age(plan, answer) == pytest.approx(outliers_age(plan, moved), rel=0.05)

    def shown(policy):
        """J for age's coefficient on age's mean holds the patient's squared distance from it."""
        far, near = (
            reply_of(plan, frame.assign(age=[age, *frame.age[1:]]), policy) for age in (91, 68)
        )
        return abs(far.summary.jacobian[-2, 0] - near.summary.jacobian[-2, 0])

    assert shown(None) < shown(OPEN) / 3
    assert "so much influence" in drafted(tfl.Study(**KEYS), frame).detail


@pytest.mark.parametrize(
    ("column", "value"), [("y", 2_000_000), ("age", 999), ("age", -999), ("age", 9e9)]
)
def test_the_bound_that_a_dominated_site_is_offered_lets_it_answer(column, value):
    frame = cohort(1)
    frame.loc[0, column] = value
    draft = drafted(tfl.Study(**KEYS), frame)
    (line,) = re.findall(r"under \[caps\]: (.*?\])", draft.detail)
    assert line not in files.to_text(draft.reply)
    assert reply_of(tfl.Study(**KEYS, caps=tomllib.loads(line)), frame).outcome_coefficients


def test_a_column_of_the_outcome_model_alone_costs_only_the_coefficients():
    frame = cohort(1)
    frame.loc[0, "age"] = 999
    answer = reply_of(tfl.Study(**KEYS, models={"tilting": "sex"}), frame)
    assert answer.augmentation and not answer.outcome_coefficients
    assert Reason("outcome_model_dominance", ("age",)) in answer.cautions


def test_a_target_is_dominated_only_in_what_it_sends():
    assert request_of(tfl.Study(**KEYS), with_outlier(2_000_000)).means
    with pytest.raises(tfl.InputError, match=r"One patient's value of 'age'.*\[caps\]"):
        request_of(tfl.Study(**KEYS), cohort(0).assign(age=lambda f: [999, *f.age[1:]]))


def test_one_patients_age_from_a_cell_of_twelve_rows():
    visits = pd.concat([cohort(0).assign(id=range(400), rare=[1] + [0] * 399)] * 12)
    keys = KEYS | {"covariates": ["age", "rare"], "bootstrap": {"cluster": "id", "replicates": 5}}
    plan = tfl.Study(**keys, models={"tilting": "age + rare + age:rare"})
    means = request_of(plan, visits, {"min_cell": 11, "count": "rows", "max_dominance": 1}).means
    assert means.values[0, 3] / means.values[0, 2] == pytest.approx(visits.age.iloc[0])
    with pytest.raises(
        tfl.InputError, match=r"""Too few patients in 'rare\[1\]'.*count = "rows\""""
    ):
        request_of(plan, visits, {"min_cell": 11})


def test_a_crafted_mean_cannot_rest_on_one_patients_many_rows():
    frame = cohort(1, 100).assign(id=range(100))
    plan = tfl.Study(
        **KEYS, models={"tilting": "age"}, bootstrap={"cluster": "id", "scheme": "bayesian"}
    )
    own = cohort(0).assign(id=range(400), age=frame.age.nlargest(12).mean())
    visits = pd.concat([frame] * 20)
    assert reply_of(plan, visits, {"count": "rows"}, own=own).rows == 2000
    assert reply_of(plan, visits, own=own).code == "low_effective_n"


def test_the_age_of_an_arms_only_event_from_its_slope():
    frame = cohort(1).assign(a=[1, 0] * 200, y=lambda f: (f.index % 8 == 1).astype(int))
    frame.loc[0, ["age", "y"]] = 80, 1
    models = {"tilting": "1", "outcome": "a * age", "structural": "a"}
    plan = tfl.Study(**KEYS | {"family": "count"}, models=models, bootstrap={"scheme": "bayesian"})
    psi, ages = reply_of(plan, frame, OPEN).outcome_coefficients.values[0], cohort(0).age
    assert np.average(ages, weights=np.exp((psi[2] + psi[3]) * ages)) == pytest.approx(80, abs=4)
    assert reply_of(plan, frame).outcome_coefficients is None
    modified = tfl.Study(**KEYS | {"family": "count"}, modifiers=["age"])
    assert reply_of(modified, frame) == Reason("few_slope_events", ("a[1]", "age"))


def published(frame, policy, tmp_path, **keys):
    plan = tfl.Study(**KEYS | {"min_sources": 0, "bootstrap": {"replicates": 10}} | keys)
    tfl.simulate(plan, frame, {}, policy=policy).save(tmp_path, report=False)
    return json.loads((tmp_path / "result.json").read_text())


def feasible_counts(result, frame, wanted):
    """The least and the greatest count of some rows that fit every count in a result.

    The reader is granted the kinds of patient that exist, and not how many there are of each.
    """
    about, every = result["diagnostics"], np.ones(len(frame), dtype=bool)
    sets = [(every, len(frame)), *((frame.a == a, n) for a, n in enumerate(about["arm_rows"]))]
    for group in result["subgroups"][1:]:
        sets.append((frame[group["modifier"]].astype(str) == group["label"], group["rows"]))
    for row in about["baseline"]:
        for arm, count in enumerate(row["counts"]):
            sets.append(
                ((frame[row["column"]].astype(str) == row["level"]) & (frame.a == arm), count)
            )
    rows, counts = zip(*((one, count) for one, count in sets if count is not None), strict=True)
    given = {"A_eq": np.array(rows, dtype=float), "b_eq": counts}
    return [round(sign * linprog(sign * wanted * 1.0, **given).fun) for sign in (1, -1)]


@pytest.mark.parametrize("modifiers", [[], ["stage"], ["late"]])
def test_a_withheld_count_by_subtraction(tmp_path, modifiers):
    frame = cohort(0).assign(a=[0, 1] * 200, stage=["I", "I", "II", "II"] * 100)
    frame.loc[[0, 2, 4, 6, *range(1, 40, 2)], "stage"] = "III"
    frame["late"] = (frame.stage == "III").astype(int)  # the same patients in another table
    keys = {
        "covariates": ["age", "stage", "late"],
        "modifiers": modifiers,
        "levels": {"stage": ["I", "II", "III"]},
    }
    thin = ((frame.stage == "III") & (frame.a == 0)).to_numpy()
    assert feasible_counts(published(frame, OPEN, tmp_path, **keys), frame, thin) == [4, 4]
    result = published(frame, {"min_cell": 11}, tmp_path, **keys)
    least, greatest = feasible_counts(result, frame, thin)
    assert least <= 1 and greatest >= 10
    assert [row["term"] for row in result["diagnostics"]["balance"]] == ["age"]
    assert any("before publishing" in text for text in result["warnings"]) == bool(modifiers)


def test_one_patients_dose_from_an_arms_mean(tmp_path):
    frame = cohort(0).assign(a=[0, 1] * 200, dose=0.0)
    frame.loc[[0, *range(1, 40, 2)], "dose"] = [21.37, *np.linspace(15, 25, 20)]

    def means(policy):
        result = published(frame, policy, tmp_path, covariates=["dose"])
        return result["diagnostics"]["baseline"][0]["means"], result["diagnostics"]["balance"]

    assert 200 * means(OPEN)[0][0] == pytest.approx(21.37) and means(None) == ([], [])


def test_one_patients_age_from_a_subgroups_effect(tmp_path):
    frame = cohort(0)
    keys = {"modifiers": ["age"], "subgroups": {"age": [60, frame.age.nlargest(2).mean()]}}

    def oldest(policy):
        fit = published(frame, policy, tmp_path, **keys)["estimates"]["target_only"]
        _, effect, _, slope = fit["coefficients"]["values"]
        return (fit["link_effects"]["values"][-1] - effect) / slope

    assert oldest(OPEN) == pytest.approx(frame.age.max())
    assert oldest(None) == pytest.approx(frame.age[frame.age > 60].mean())


def test_a_thin_bar_of_the_histogram_does_not_follow_from_its_total(tmp_path):
    frame = cohort(0).assign(a=lambda f: (f.age + np.resize([-25, 25, 0], 400) > 68).astype(int))
    about = published(frame, None, tmp_path)["diagnostics"]
    true = published(frame, OPEN, tmp_path)["diagnostics"]["overlap"]
    assert any(count in (1, 2) for arm in true for count in arm)
    for shown, counts in zip(about["overlap"], true, strict=True):
        hidden = [count for count, one in zip(counts, shown, strict=True) if one is None]
        assert (
            not {1, 2} & set(shown)
            and len(hidden) != 1
            and (not hidden or sum(hidden) > len(hidden))
        )

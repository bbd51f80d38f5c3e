"""Each way out of a refusal or a warning, followed for every kind of outcome, against the truth."""

import re
import tomllib

import numpy as np
import pytest
from cohorts import EXCHANGES, SURVIVAL, TRUE_RISKS, cohort, followed, overall, run, warned
from helpers import row
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl.protocol import codec
from flower_tfl.protocol.messages import Reply
from flower_tfl.protocol.reasons import MOST_NAMES, reason, together

AGES = np.random.default_rng(0).normal(62, 9, 200_000)
HAZARDS = np.exp(0.03 * (AGES - 62) - 0.6 * np.array([[0], [1]])) / 700
KINDS = {
    "binary": ({"outcome": "died"}, expit(0.04 * (AGES - 62) - np.array([[0.5], [1]]))),
    "continuous": ({"outcome": "score", "family": "continuous"}, np.array([[0], [0.3]])),
    "count": ({"outcome": "visits", "family": "count"}, np.array([[2], [1.5]])),
    "rate": ({"outcome": "falls", "family": "count", "time": "years"}, np.array([[1], [0.6]])),
    "risk": (SURVIVAL, 1 - np.exp(-365 * HAZARDS)),
    "rmst": (SURVIVAL | {"measure": "rmst"}, (1 - np.exp(-365 * HAZARDS)) / HAZARDS),
}
"""The study's keys, and each patient's true mean as a control and as treated."""
EVERY_KIND = pytest.mark.parametrize("kind", KINDS)


def sites(rows=1500):
    frames = []
    for seed in range(3):
        frame, random = followed(seed, rows), np.random.default_rng([seed, 3])
        years = random.uniform(0.5, 3, rows)
        frames.append(
            frame.assign(
                died=cohort(seed, rows).y,
                visits=random.poisson(2 - 0.5 * frame.a),
                years=years,
                falls=random.poisson(years * (1 - 0.4 * frame.a)),
                bmi=random.normal(27, 4, rows),
                stage=random.choice(["I", "II", "III"], rows),
                w=random.lognormal(0, 0.6, rows).round(3),
            )
        )
    return frames


def run_kind(kind, frames, **keys):
    return run(frames, **KINDS[kind][0] | {"exchange": "summary"} | keys)


def assert_true(kind, result, *estimators):
    """Every source is used, and the difference is within three standard errors of the truth."""
    truth = np.diff(KINDS[kind][1].mean(axis=1)).item()
    for estimator in estimators or ["fed_ss"]:
        found = overall(result, estimator).iloc[0]
        assert abs(found.estimate - truth) < 3 * found.std_error < abs(truth)
        assert all(estimator in used for used in result.sites().used_by)


def caps_in(text):
    (lines,) = re.findall(r"it would be enough to put under \[caps\]: (.*?\])\.", text)
    return tomllib.loads(lines.replace("; ", "\n"))


def refusal_of(kind, frames, **keys):
    with pytest.raises(tfl.InputError) as refusal:
        run_kind(kind, frames, **keys)
    return str(refusal.value)


@EVERY_KIND
def test_one_huge_weight_is_named_with_a_cap_that_works(kind):
    frames = sites()
    frames[0].loc[3, ["w", "age"]] = 150, 50
    text = refusal_of(kind, frames, sample_weights="w")
    assert "One patient's value of 'w'" in text and "'age'" not in text
    assert_true(kind, run_kind(kind, frames, sample_weights="w", caps=caps_in(text)))


def test_a_source_names_its_huge_weight_too():
    frames = sites()
    frames[1].loc[3, ["w", "age"]] = 150, 50
    text = row(run_kind("binary", frames, sample_weights="w"), "s1").reason
    assert "value of 'w'" in text and "trim the weights" in text and "'age'" not in text


def test_an_extreme_covariate_is_not_blamed_on_ordinary_weights():
    frames = sites()
    frames[0].loc[3, "age"] = 9999
    text = refusal_of("binary", frames, sample_weights="w")
    assert "value of 'age'" in text and "'w'" not in text


STAGES = {"covariates": ["age", "bmi", "stage", "sex"], "levels": {"stage": ["I", "II", "III"]}}


@EVERY_KIND
def test_all_of_a_targets_obstacles_are_mended_by_one_edit(kind):
    frames = sites()
    frames[0] = frames[0].assign(stage=np.where(frames[0].index < 2, "III", ["I", "II"] * 750))
    frames[0].loc[5, "bmi"] = 2700
    text = refusal_of(kind, frames, **STAGES)
    assert "'stage[III]'" in text and "value of 'bmi'" in text
    (tilting,) = re.findall(r'tilting = "(.*?)"', text)
    keys = {"models": {"tilting": tilting}, "caps": caps_in(text)}
    assert_true(kind, run_kind(kind, frames, **STAGES, **keys))


@EVERY_KIND
def test_all_of_a_sources_obstacles_reach_the_target(kind):
    frames = [one.assign(site=np.resize(["x", "y"], len(one))) for one in sites()]
    frames[1] = frames[1].assign(site="x", stage=np.where(frames[1].index < 2, "III", "I"))
    frames[1].loc[100:800, "stage"], frames[1].loc[5, "bmi"] = "II", 2700
    keys = {"covariates": [*STAGES["covariates"], "site"]}
    keys["levels"] = STAGES["levels"] | {"site": ["x", "y"]}
    text = row(run_kind(kind, frames, **keys), "s1").reason
    assert all(words in text for words in ("'stage[III]'", "value of 'bmi'", "'site[y]'"))
    (tilting,) = re.findall(r'tilting = "(.*?)"', text)
    assert_true(kind, run_kind(kind, frames, **keys, models={"tilting": tilting}))


def test_many_reasons_fit_in_a_reply_that_the_first_release_can_read():
    names = [f"x{j}" for j in range(60)]
    why = together([reason(code, *names) for code in ("dominance", "small_cells", "no_overlap")])
    message = codec.reply_to_proto(Reply("id", "north", why))
    assert message.refusal.code == "bad_values" and len(message.refusal.names) <= MOST_NAMES
    assert codec.reply_from_proto(message).content == why and len(why.also) == 2


def test_a_column_that_no_outcome_model_adjusts_for_stays_in_tilting():
    frames = sites()
    frames[1] = frames[1].assign(stage=np.where(frames[1].index < 2, "III", ["I", "II"] * 750))
    text = row(run_kind("binary", frames, **STAGES, models={"outcome": "a + age"}), "s1").reason
    assert "merge those levels" in text and "models.tilting" not in text


@pytest.mark.parametrize(("kind", "column"), [("rate", "years"), ("rate", "falls")])
def test_no_bound_is_offered_that_would_bias_a_rate(kind, column):
    frames = sites()
    frames[1].loc[3, column] = 900
    text = row(run_kind(kind, frames), "s1").reason
    assert f"value of {column!r}" in text and "[caps]" not in text and "[ranges]" not in text


def test_an_extreme_outcome_is_never_to_be_dropped():
    frames = sites()
    frames[1].loc[3, "score"] = 900
    text = row(run_kind("continuous", frames), "s1").reason
    assert "another question" in text and "[ranges]" not in text and "drop" not in text


@pytest.mark.parametrize("kind", ["binary", "count", "rate", "risk"])
def test_a_source_with_a_slope_on_two_events_joins_without_that_modifier(kind):
    frames, outcome = sites(), KINDS[kind][0].get("outcome", "y")
    events = frames[1].query(f"a == 1 and {outcome} > 0 and days < 365").index[:2]
    frames[1].loc[frames[1].query("a == 1").index.difference(events), outcome] = 0
    text = row(run_kind(kind, frames, modifiers=["age"]), "s1").reason
    assert "in a study without the modifier 'age'" in text
    assert "fed_ss" in row(run_kind(kind, frames), "s1").used_by


@pytest.mark.parametrize("kind", ["binary", "count", "rate", "risk"])
def test_the_identity_link_answers_for_an_arm_without_events(kind):
    frames, outcome = sites(), KINDS[kind][0].get("outcome", "y")
    frames[0].loc[frames[0].a == 1, [outcome, "days"]] = 0, 400
    assert warned(run_kind(kind, frames), 'link = "identity"')
    found = overall(run_kind(kind, frames, link="identity")).iloc[0]
    assert abs(found.estimate + KINDS[kind][1][0].mean()) < 3 * found.std_error


@EVERY_KIND
def test_the_bayesian_bootstrap_keeps_a_source_with_a_rare_level(kind):
    frames = [one.assign(rare=(one.index < 60) * 1) for one in sites()]
    frames[0] = frames[0].assign(rare=(frames[0].index < 12) * 1)
    frames[1] = frames[1].assign(rare=(frames[1].index < 2) * 1)
    keys = {"covariates": ["age", "rare"], "exchange": "replicates", "policy": {"min_cell": 2}}
    keys |= {"models": {"outcome": "a + age", "propensity": "age"}, "bootstrap": {}}
    assert 'scheme = "bayesian"' in row(run_kind(kind, frames, **keys), "s1").reason
    assert_true(kind, run_kind(kind, frames, **keys | {"bootstrap": {"scheme": "bayesian"}}))


@EVERY_KIND
def test_a_target_with_one_arm_gets_an_answer_from_fed_adaptive(kind):
    frames = sites()
    frames[0] = frames[0].query("a == 0")
    text = refusal_of(kind, frames, estimators=["target_only", "fed_bs"])
    assert "add it to 'estimators'" in text
    found = overall(run_kind(kind, frames, primary="fed_adaptive"), "fed_adaptive").iloc[0]
    assert found.conf_low < np.diff(KINDS[kind][1].mean(axis=1)).item() < found.conf_high


@EVERY_KIND
def test_a_term_that_an_arm_lacks_is_taken_out_of_the_outcome_model(kind):
    frames = sites()
    frames[0] = frames[0].assign(rare=((frames[0].index < 40) & (frames[0].a == 1)) * 1)
    frames[1:] = [one.assign(rare=(one.index < 40) * 1) for one in frames[1:]]
    keys = {"covariates": ["age", "rare"]}
    assert warned(run_kind(kind, frames, **keys, models={"outcome": "a * rare + age"}), "take the")
    assert_true(kind, run_kind(kind, frames, **keys, models={"outcome": "a + rare + age"}))


def in_years(frame, share_beyond):
    """Follow-up ends after 365 days, which is just short of a year, or for a few after 366."""
    end = np.where(frame.index < share_beyond * len(frame), 366, 365)
    return frame.assign(years=np.minimum(frame.days, end) / 365.25, y=frame.y * (frame.days <= end))


A_YEAR = {"family": "survival", "time": "years", "horizon": 1}


@EXCHANGES
@pytest.mark.parametrize("share_beyond", [0.03, 0])
def test_censoring_just_before_the_horizon_is_named_with_a_horizon(share_beyond, exchange):
    frames = [in_years(followed(seed), share_beyond) for seed in range(3)]
    try:
        result = run(frames, **A_YEAR, exchange=exchange)
        assert not warned(result, "Sparse events") and warned(result, "'s1', 's2'", "over 20")
        (text,) = warned(result, "Target", "censored just before the horizon")
    except tfl.InputError as refusal:
        assert share_beyond == 0
        text = str(refusal)
    (horizon,) = re.findall(r"horizon = ([\d.]+) instead", text)
    result = run(frames, **A_YEAR | {"horizon": float(horizon)}, exchange=exchange)
    found = overall(result, "fed_bs").iloc[0]
    assert horizon == "0.999" and result.warnings == [] and found.std_error < 0.04
    np.testing.assert_allclose([found.treated_mean, found.control_mean], TRUE_RISKS, atol=0.075)

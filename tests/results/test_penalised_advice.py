"""Penalised adjustment is offered where it helps, and under it all advice is to the point."""

import re
import tomllib

import numpy as np
import pytest
from helpers import keys, patients, row, sites, study
from small_sites import PENALISED

import flower_tfl as tfl
from flower_tfl.protocol.reasons import REFUSALS, reason
from flower_tfl.results.report.advice import explain

OFFER = 'adjustment = "penalised"'
BESIDE_THE_POINT = ("bayesian", "fewer terms", "models.tilting", "replicates fail", OFFER)


def followed(texts, plan):
    """The study with the lines of the one text that offers them."""
    (text,) = [one for one in texts if "To use" in one]
    (lines,) = re.findall(r"To use (?:it|them), set (.*?[\"\]])\.", text)
    return tfl.Study(**plan | tomllib.loads(lines.replace(" and ", "\n")))


def thin(frame):
    return frame.assign(stage=np.where(frame.index < 2, "I", frame.stage.replace("I", "II")))


OBSTACLES = {
    "a thin level": thin,
    "one arm": lambda frame: frame.assign(a=1),
    "a thin arm": lambda frame: frame.assign(a=(frame.index > 1) * 1),
    "a thin subgroup": lambda frame: frame.assign(sex=np.where(frame.index < 2, "M", "F")),
    "an outlier": lambda frame: frame.assign(age=frame.age.mask(frame.index == 0, 9999)),
    "no events": lambda frame: frame.assign(y=0),
    "few rows": lambda frame: frame[:20],
}


@pytest.mark.parametrize("obstacle", OBSTACLES)
def test_the_offer_is_made_once_and_lets_the_sources_in(obstacle):
    target, sources = sites(count=3)
    sources |= {name: OBSTACLES[obstacle](sources[name]) for name in ("north", "south")}
    plan = keys(estimators=["target_only", "fed_bs"])
    result = tfl.simulate(tfl.Study(**plan), target, sources)
    assert result.summary().count("Penalised adjustment") == 1
    assert list(result.sites().status).count("declined") == 2
    mended = tfl.simulate(followed(result.warnings, plan), target, sources)
    assert (mended.sites().weight > 0).all()
    assert not [words for words in BESIDE_THE_POINT if words in mended.summary()]


@pytest.mark.parametrize(("count", "named"), [(2, "s0: declined"), (22, "16 more: declined")])
def test_the_offer_is_made_when_no_source_answers(count, named):
    target, sources = patients(0), {f"s{i}": thin(patients(i + 1)) for i in range(count)}
    with pytest.raises(tfl.AnalysisError, match=named) as error:
        tfl.simulate(study(), target, sources)
    assert tfl.simulate(followed([str(error.value)], keys()), target, sources).complete


def test_the_offer_is_made_to_a_target_that_is_refused():
    target, sources = sites()
    with pytest.raises(tfl.InputError, match="cannot be the target") as error:
        tfl.simulate(study(), thin(target), sources)
    result = tfl.simulate(followed([str(error.value)], keys()), thin(target), sources)
    assert result.complete and "stage[I]" in row(result, "target").left_out


def test_the_offer_is_made_for_a_withheld_outcome_model():
    target, sources = sites()
    sources["north"] = thin(sources["north"])
    plan = keys(models={"tilting": "age + sex"})
    result = tfl.simulate(tfl.Study(**plan), target, sources)
    assert "fed_adaptive" not in row(result, "north").used_by
    mended = tfl.simulate(followed(result.warnings, plan), target, sources)
    assert "fed_adaptive" in row(mended, "north").used_by


@pytest.mark.slow
def test_the_offer_steadies_an_unstable_interval():
    noise = {f"z{j}": np.random.default_rng(j).normal(size=130) for j in range(25)}
    target = patients(0, 130).assign(**noise)
    plan = keys(100, covariates=["age", "sex", "ckd", "stage", *noise], min_sources=0)
    result = tfl.simulate(tfl.Study(**plan), target, {})
    assert "Unstable interval" in result.summary()
    mended = tfl.simulate(followed(result.warnings, plan), target, {})
    assert mended.complete and "Unstable interval" not in mended.summary()


@pytest.mark.parametrize(
    "change", [lambda f: f.assign(y=(f.index < 2) * 1), lambda f: f], ids=["two events", "none"]
)
def test_no_offer_is_made_where_it_would_not_help(change):
    target, sources = sites()
    result = tfl.simulate(study(), target, sources | {"north": change(sources["north"])})
    assert "enalised" not in result.summary()


@pytest.mark.parametrize("code", REFUSALS)
def test_no_advice_under_penalised_adjustment_is_beside_the_point(code):
    text = explain(reason(code, "stage[I]"), study(**PENALISED))
    assert not [words for words in BESIDE_THE_POINT[:3] if words in text]


def test_a_tiny_source_is_not_said_to_differ_from_the_target():
    target, sources = sites()
    tiny = sources["north"].groupby("y").head(4).assign(a=1, sex="F")
    north = row(tfl.simulate(study(**PENALISED), target, sources | {"north": tiny}), "north")
    assert north.reason_code == "low_effective_n" and "units" not in north.reason


def test_a_source_in_other_units_is_warned_of():
    target, sources = sites()
    sources["north"]["age"] *= 12
    warnings = tfl.simulate(study(**PENALISED), target, sources).warnings
    (text,) = [one for one in warnings if "After tilting" in one]
    assert "'age' at 'north' is" in text and "units" in text


def test_partial_answers_that_the_primary_estimator_cannot_use():
    target, sources = sites()
    sources["north"] = thin(sources["north"])
    plan = keys(**PENALISED | {"primary": "fed_bs", "estimators": ["fed_bs"]})
    result = tfl.simulate(tfl.Study(**plan), target, sources)
    assert row(tfl.simulate(followed(result.warnings, plan), target, sources), "north").weight > 0


@pytest.mark.parametrize(
    ("kept", "named"), [("a == 0", "'a[1]'"), ("a == 0 or sex == 'F'", "'a[1]:sex[M]'")]
)
def test_what_no_site_has_is_named_and_one_source_with_it_is_enough(kept, named):
    target, whole = sites()
    sources = {name: frame.query(kept) for name, frame in whole.items()}
    with pytest.raises(tfl.AnalysisError, match=f"fed_adaptive, neither.*for {re.escape(named)},"):
        tfl.simulate(study(**PENALISED), target.query(kept), sources)
    sources["south"] = whole["south"]
    assert tfl.simulate(study(**PENALISED), target.query(kept), sources).complete

"""The methods paragraph says what was done, and credits no source with what it did not give."""

import re

import pytest
from helpers import PENALISED, patients, sites, study

import flower_tfl as tfl
from flower_tfl.results.report.prose import Templates, methods, question_view
from flower_tfl.results.tables import stated_effects

PRIVATE = {"exchange": "private", "epsilon": 2, "caps": {"age": [20, 100], "ckd": [0, 1]}}
EXCHANGES = [{}, {"exchange": "summary"}, PENALISED, PRIVATE, PRIVATE | {"adjustment": "penalised"}]
pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")


def findings_of(sources, target=None, **keys):
    target = patients(0) if target is None else target
    return tfl.simulate(study(**keys, min_sources=0), target, sources)._findings


def about_errors(text):
    return re.search(r"(Standard errors|The covariances).*?Wald intervals[^.]*\.", text)[0]


@pytest.mark.parametrize("keys", EXCHANGES, ids=str)
def test_the_errors_of_target_only_owe_nothing_to_the_sources(keys):
    findings = findings_of(sites()[1], **keys | {"primary": "target_only"})
    text = methods(findings)
    assert "source" not in about_errors(text)
    assert "from its own data alone" in text and "served only the sensitivity analyses" in text
    assert "at the target given the covariates." in text
    assert question_view(findings).rows[0][2] == "Its records alone"


@pytest.mark.parametrize("keys", EXCHANGES[1:], ids=str)
def test_the_errors_of_an_estimate_that_borrows_credit_the_sources(keys):
    text = methods(findings_of(sites()[1], **keys))
    assert re.search(r"source(s'|'s) (\S+ )covariance", about_errors(text))
    assert "by targeted federated learning" in text


@pytest.mark.parametrize("keys", EXCHANGES, ids=str)
@pytest.mark.parametrize("primary", ["target_only", "fed_adaptive"])
def test_without_sources_none_is_said_to_have_done_anything(keys, primary):
    text = methods(findings_of({}, **keys | {"primary": primary}))
    text = text.replace("No source was asked.", "").replace("with no source to use", "")
    assert not re.search(r"source|Each site|posterior|tilt(ed|ing \()", text)
    assert "the estimator" not in text.partition("Sensitivity analyses")[2]


@pytest.mark.parametrize("keys", EXCHANGES[:3], ids=str)
def test_a_source_that_declined_was_neither_tilted_nor_described(keys):
    more = {"population": "treated", "describe": True, "sites": {"north": {"propensity": "age"}}}
    text = methods(findings_of({"north": patients(1, 4)}, **keys | more))
    assert "Of 1 source asked, none answered." in text
    assert not re.search(r"[Ee]ach source|sources were|sources'|north", text)


def test_a_primary_estimator_without_an_estimate_is_not_said_to_be_the_analysis():
    target = patients(0)
    target.loc[(target.a == 1) & (target.sex == "M"), "y"] = 0
    findings = findings_of(sites()[1], target, **PENALISED | {"primary": "fed_bs"})
    assert findings.shown == "fed_adaptive"
    text = methods(findings)
    assert "(fed_bs), which gave no estimate. In its place" in text
    assert "posterior means" in text and "E-values" not in text
    assert "the augmentation terms were compared" in text


def test_a_subgroup_that_alone_excludes_the_null_value_is_not_left_to_contradict_the_test():
    findings = findings_of({}, primary="target_only", bootstrap={"replicates": 250})
    estimate = findings.estimates["target_only"]
    _, women, men = stated_effects(findings, estimate)
    assert estimate.modifier_tests["sex"].p_value > 0.05 and women[1] < 0 < men[1]
    assert "no evidence that they differ" in Templates(findings).notes.about_the_answer()
    assert "they differ" not in Templates(findings_of({}, modifiers=[])).notes.about_the_answer()

"""Advice must fit the case, and work if it is followed."""

import re

import numpy as np
import pytest
from helpers import of, patients, row, sites, study

import flower_tfl as tfl
from flower_tfl.protocol.reasons import CAUTIONS, REFUSALS, Reason, reason
from flower_tfl.results.report.advice import explain, text_of


def with_north(plan, change):
    target, sources = sites()
    return tfl.simulate(plan, target, sources | {"north": change(sources["north"])})


@pytest.mark.parametrize("modifiers", [["age"], []])
@pytest.mark.parametrize("unit", [12, 1.45])
def test_a_source_in_other_units_is_not_talked_into_the_study(modifiers, unit):
    north = row(
        with_north(study(modifiers=modifiers), lambda f: f.assign(age=f.age * unit)), "north"
    )
    assert north.status == "declined" and "in the target's units and coding" in north.reason
    assert "models.tilting" not in north.reason and "merge" not in north.reason


def test_a_modifier_is_never_to_be_left_out_of_tilting():
    text = row(with_north(study(), lambda f: f.assign(sex="F")), "north").reason
    assert "'sex'" in text and "models.tilting" not in text and "merge" not in text
    thin = with_north(study(), lambda f: f.assign(sex=np.where(f.index < 2, "M", "F")))
    assert "without the modifier 'sex'" in row(thin, "north").reason


@pytest.mark.parametrize("patients_left", [0, 2])
def test_the_advised_tilting_model_lets_a_source_in(patients_left):
    def thin(frame):
        return frame.assign(
            stage=np.where(frame.index < patients_left, "I", frame.stage.replace("I", "II"))
        )

    (formula,) = re.findall(r'tilting = "(.*?)"', row(with_north(study(), thin), "north").reason)
    assert row(with_north(study(models={"tilting": formula}), thin), "north").used_by


def test_the_bayesian_bootstrap_is_advised_only_where_it_is_not_in_use():
    why = reason("unstable_tilting", "stage[I]")
    assert "bayesian" in explain(why, study())
    assert "bayesian" not in explain(why, study(bootstrap={"scheme": "bayesian"}))


def test_a_site_that_cannot_read_a_new_key_is_said_to_need_an_upgrade():
    text = explain(reason("bad_request"), study(caps={"age": [0, 90]}))
    assert "upgrade" in text and "'caps'" in text
    assert "upgrade" not in explain(reason("bad_request"), study())


def test_an_arm_without_events_is_named_once_with_what_gives_an_answer():
    target = patients(0).assign(a=np.arange(300) % 2)
    target["y"] = ((target.a == 0) & (target.index < 24)).astype(int)
    result = tfl.simulate(study(100, modifiers=[]), target, sites()[1])
    (text,) = [one for one in result.warnings if "No estimate" in one or "vent" in one]
    assert "no patient in the arm 'a[1]' has an event" in text and "modifiers" not in text
    assert "fed_adaptive has an estimate" in text and 'link = "identity"' in text
    advised = study(100, modifiers=[], link="identity", estimators=["target_only"], min_sources=0)
    assert of(tfl.simulate(advised, target, {}), "target_only")["a"] == pytest.approx(
        -0.08, abs=0.01
    )


@pytest.mark.parametrize("code", [*REFUSALS, *CAUTIONS])
def test_every_code_that_can_travel_has_a_sentence(code):
    text = text_of(Reason(code, ("age",)))
    assert text[0].isupper() and "{" not in text

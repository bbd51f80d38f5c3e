"""Sites upgrade at different times."""

import json

import pytest
from helpers import ROOT, study

import flower_tfl as tfl
from flower_tfl.protocol import records
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.files import read_request, to_text

FORMAT_1 = ROOT / "tests" / "stored" / "format-1"


def test_a_study_that_uses_nothing_new_makes_the_request_of_format_1():
    stored, plan = read_request(FORMAT_1 / "request.json"), tfl.Study.load(FORMAT_1 / "study.toml")
    cut = tfl.Study(**plan.model_dump() | {"subgroups": {"age": [60]}})
    for one in (plan, cut):
        request = make_request(one, stored.target, stored.means, stored.commitment)
        assert to_text(request) == (FORMAT_1 / "request.json").read_text()
        for_the_node = records.config_of(records.study_to_records(one))[records.STUDY]
        assert json.loads(for_the_node) == json.loads(to_text(stored))["study"]
    assert cut.fingerprint == plan.fingerprint


@pytest.mark.parametrize("keys", [{"ranges": {"age": [18, 110]}}, {"caps": {"age": [40, 80]}}])
def test_a_new_key_travels_once_it_is_used(keys):
    plan = study(estimators=["target_only"], **keys)
    request = make_request(plan, "home", None, "")
    assert request.study == plan and json.loads(to_text(request))["format_version"] == 2
    assert plan.fingerprint != study(estimators=["target_only"]).fingerprint

"""Sites upgrade at different times."""

import json
import shutil

import pytest
from helpers import ROOT, patients, study, write_site

import flower_tfl as tfl
from flower_tfl.protocol import flower_records
from flower_tfl.protocol.codec import make_request
from flower_tfl.protocol.files import read_request, to_text

FORMAT_1 = ROOT / "tests" / "stored" / "format-1"


def test_a_study_that_uses_nothing_new_makes_the_request_of_format_1():
    stored, plan = read_request(FORMAT_1 / "request.json"), tfl.Study.load(FORMAT_1 / "study.toml")
    cut = tfl.Study(**plan.model_dump() | {"subgroups": {"age": [60]}})
    for one in (plan, cut):
        request = make_request(one, stored.target, stored.means, stored.commitment)
        assert to_text(request) == (FORMAT_1 / "request.json").read_text()
        for_the_node = flower_records.config_of(flower_records.study_to_records(one))[
            flower_records.STUDY
        ]
        assert json.loads(for_the_node) == json.loads(to_text(stored))["study"]
    assert cut.fingerprint == plan.fingerprint


@pytest.mark.parametrize("keys", [{"ranges": {"age": [18, 110]}}, {"caps": {"age": [40, 80]}}])
def test_a_new_key_travels_once_it_is_used(keys):
    plan = study(estimators=["target_only"], **keys)
    request = make_request(plan, "home", None, "")
    assert request.study == plan and json.loads(to_text(request))["format_version"] == 2
    assert plan.fingerprint != study(estimators=["target_only"]).fingerprint


def test_a_stored_request_of_format_1_gets_a_reply_of_format_1(cli, tmp_path):
    """And that reply combines with the stored ones, at the stored target."""
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    (tmp_path / "home.secret").touch(0o600)
    (tmp_path / "home.secret").write_text("00" * 32)
    site = write_site(tmp_path, "south", patients(5, 400).assign(ward=lambda f: f.index // 2))
    assert cli("respond", "request.json", site, "--out", "south.json", "--yes").status == 0
    new, old = (json.loads((tmp_path / name).read_text()) for name in ("south.json", "reply.json"))
    assert new["format_version"] == 1 and set(new["answer"]) <= set(old["answer"])
    steps = ("request.json", "home.toml", "reply.json", "south.json", "--out", "o", "--no-report")
    assert cli("combine", *steps).status == 0
    assert list(tfl.Result.load("o").sites().status) == ["target", "selected", "selected"]


def test_a_stored_ledger_still_gives_its_request_and_its_balance(cli, tmp_path):
    stored = ROOT / "tests" / "stored" / "format-3-private"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    assert cli("request", "study.toml", "home.toml", "--out", "again.json").status == 0
    assert (tmp_path / "again.json").read_text() == (stored / "request.json").read_text()
    assert "spent ε = 2 of its budget of 4" in cli("site", "budget", "home.toml").out

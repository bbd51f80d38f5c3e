import io
import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import (
    ROOT,
    assert_same,
    keys,
    of,
    row,
    sites,
    with_own_secrets,
    write_consortium,
    write_site,
    write_toml,
)
from private_networks import PRIVATE, set_policy

import flower_tfl as tfl
from flower_tfl.protocol.files import read_message, to_text

COMBINE = ("combine", "request.json", "home/site.toml", "--out", "out", "--no-report")


@pytest.fixture
def asked(cli, tmp_path):
    plan, files = write_consortium(tmp_path)
    assert cli("request", plan, files["home"], "--out", "request.json").status == 0
    for name in ("north", "south"):
        assert (
            cli("respond", "request.json", files[name], "--out", f"{name}.json", "--yes").status
            == 0
        )
    return plan, files


def test_files_give_the_numbers_of_simulate(cli, asked):
    assert cli(*COMBINE, "south.json", "north.json").status == 0
    result = tfl.Result.load("out")
    assert_same(result, with_own_secrets(*asked))
    assert list(of(result, "fed_ss")) == list(of(tfl.simulate(asked[0], *sites()), "fed_ss"))
    assert "Outcome-model coefficients" in cli("inspect", "north.json").out
    assert result.study.fingerprint in cli("inspect", "request.json").out


def test_inspect_shows_both_sets_of_means_and_any_relation(cli, tmp_path):
    target, sources = sites()
    home, north = (one.assign(months=12 * one.age) for one in (target, sources["north"]))
    plan = write_toml(Path("study.toml"), keys(covariates=["age", "months", "sex", "stage"]))
    cli("request", plan, write_site(tmp_path, "home", home), "--out", "request.json")
    site = write_site(tmp_path, "north", north)
    cli("respond", "request.json", site, "--out", "north.json", "--yes")
    shown = cli("inspect", "north.json").out
    assert f"before tilting: age {north.age.mean():.3g}," in shown
    assert f"after tilting: age {home.age.mean():.3g}," in shown
    assert "-12 × age +1 × months = 0" in shown


@pytest.mark.parametrize(
    ("typed", "written"), [("y\n", True), ("n\n", False), ("\n", False), ("", False)]
)
def test_respond_shows_what_would_leave_and_asks(cli, asked, monkeypatch, typed, written):
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    ran = cli("respond", "request.json", "north/site.toml", "--out", "again.json")
    assert (
        "weighted mean residuals" in ran.out
        and (ran.status == 0) == Path("again.json").exists() == written
    )
    last = json.loads(Path("north/site.audit.jsonl").read_text().splitlines()[-1])
    assert (last["decision"], bool(last["sent"])) == (
        ("answered", True) if written else ("not released", False)
    )
    assert not written or Path("again.json").read_bytes() == Path("north.json").read_bytes()


def test_a_site_whose_data_do_not_fit_writes_a_refusal(cli, asked):
    data = Path("north/data.csv")
    data.write_text(data.read_text().replace(",M,", ",MARKER,", 1))
    ran = cli("respond", "request.json", "north/site.toml", "--out", "north.json", "--yes")
    assert (
        ran.status == 0 and "MARKER" in ran.err and "MARKER" not in Path("north.json").read_text()
    )
    assert cli(*COMBINE, "north.json", "south.json").status == 0
    assert row(tfl.Result.load("out"), "north").status == "declined"
    assert cli(*COMBINE, "north.json").status == 3


def edit(path, change):
    Path(path).write_text(change(Path(path).read_text()))


def another_request(cli):
    cli(
        "request", write_toml(Path("other.toml"), keys(31)), "home/site.toml", "--out", "other.json"
    )
    cli("respond", "other.json", "north/site.toml", "--out", "north.json", "--yes")


@pytest.mark.parametrize(
    ("damage", "named", "words"),
    [
        (another_request, "north.json", "another request"),
        (lambda _: shutil.copy("south.json", "north.json"), "north.json", "duplicate"),
        (
            lambda _: edit("north.json", lambda text: text[: len(text) // 2]),
            "north.json",
            "cut off",
        ),
        (
            lambda _: edit("north.json", lambda text: text.replace('"400"', '"900"')),
            "north.json",
            "checksum",
        ),
        (
            lambda _: edit("north.json", lambda t: t.replace('_version": 1', '_version": 9')),
            "north.json",
            "newer format",
        ),
        (lambda _: shutil.copy("request.json", "north.json"), "north.json", "is a request"),
        (lambda _: Path("north.json").unlink(), "north.json", "cannot read"),
        (
            lambda _: edit("request.json", lambda text: text.replace("0.01", "0.02", 1)),
            "request.json",
            "checksum",
        ),
        (
            lambda _: edit("home/data.csv", lambda text: text.replace("\n0,", "\n1,", 1)),
            "data.csv",
            "have changed",
        ),
        (lambda _: Path("home/site.secret").unlink(), "request.json", "secret"),
    ],
)
def test_what_stops_combine(cli, asked, damage, named, words):
    damage(cli)
    ran = cli(*COMBINE, "south.json", "north.json")
    assert ran.status == 2 and named in ran.err and words in ran.err and not Path("out").exists()


def test_a_slip_in_out_destroys_nothing(cli, asked):
    for victim in ("north/data.csv", "request.json"):
        before = Path(victim).read_bytes()
        assert (
            cli("respond", "request.json", "north/site.toml", "--out", victim, "--yes").status == 2
        )
        assert Path(victim).read_bytes() == before


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests" / "stored").glob("format-*")), ids=lambda path: path.name
)
def test_files_of_every_released_format_still_open(cli, tmp_path, folder):
    """Never regenerate these samples. A new format gets a folder of its own."""
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    stored = tfl.Result.load("result.json")
    assert json.loads(stored._findings.model_dump_json(exclude_unset=True)) == json.loads(
        Path("result.json").read_text()
    )
    assert (
        tfl.Study.load("study.toml").fingerprint
        in tfl.Site.load("home.toml")._settings.policy.approved_studies
    )
    for name in ("request.json", "reply.json", "refusal.json"):
        assert json.loads(to_text(read_message(Path(name)))) == json.loads(Path(name).read_text())

    Path("home.secret").write_text("00" * 32)
    Path("home.secret").chmod(0o600)
    if (key := Path("home.sample-key")).exists():  # made for that sample; it guards nothing
        pytest.importorskip("cryptography", minversion="47")  # which Flower 1.21 rules out
        key.rename("home.key").chmod(0o600)
    assert (
        cli(
            "combine",
            "request.json",
            "home.toml",
            "reply.json",
            "refusal.json",
            "--out",
            "out",
            "--no-report",
        ).status
        == 0
    )
    again, before = (
        result.tidy().set_index(["estimator", "term"]).sort_index()[["estimate", "std_error"]]
        for result in (tfl.Result.load("out"), stored)
    )
    if folder.name == "format-3":  # whose partial answer told fed_adaptive too much, until 0.4.0
        assert (again.std_error.fed_adaptive > before.std_error.fed_adaptive).any()
        again, before = again.drop("fed_adaptive"), before.drop("fed_adaptive")
    pd.testing.assert_frame_equal(again, before, check_like=True, rtol=0, atol=1e-6)


BY_AGE = {"modifiers": ["age"], "primary": "fed_adaptive"}
OWN_KEYS = {"subgroups": {"age": [65]}, "labels": {"y": "Death"}, "shared_bias": 0.2}


@pytest.mark.parametrize("exchange", [{}, {"exchange": "summary"}, PRIVATE])
def test_the_targets_own_keys_are_kept_with_its_request(cli, tmp_path, exchange):
    if exchange is PRIVATE:
        pytest.importorskip("opendp")  # an extra, which the oldest versions are tried without
    plan, files = write_consortium(tmp_path, count=1, **BY_AGE | OWN_KEYS | exchange)
    for file in files.values():
        set_policy(file, exchanges=["replicates", "summary", "private"])
    cli("request", plan, files["home"], "--out", "request.json")
    cli("respond", "request.json", files["north"], "--out", "north.json", "--yes")
    assert not any(key in Path("request.json").read_text() for key in OWN_KEYS)
    expected = tfl.Study.load(plan)
    plan.unlink()
    assert "age: up to 65" in cli(*COMBINE, "north.json").out
    assert tfl.Result.load("out").study == expected


@pytest.mark.slow
def test_a_study_file_or_a_later_request_changes_them(cli, tmp_path):
    plan, files = write_consortium(tmp_path, count=1, **BY_AGE | OWN_KEYS)
    cli("request", plan, files["home"], "--out", "request.json")
    cli("respond", "request.json", files["north"], "--out", "north.json", "--yes")
    write_toml(plan, keys(**BY_AGE, subgroups={"age": [55]}))
    assert "age: up to 55" in cli(*COMBINE, "north.json", "--study", plan).out
    assert "age: up to 65" in cli(*COMBINE, "north.json").out
    cli("request", plan, files["home"], "--out", "request.json")
    assert "age: up to 55" in cli(*COMBINE, "north.json").out
    files["home"].with_suffix(".audit.jsonl").unlink()
    assert "so the defaults apply. If it set any, give --study" in cli(*COMBINE, "north.json").err
    write_toml(plan, keys(**BY_AGE, clip=0.02))
    assert "in 'clip'" in cli(*COMBINE, "north.json", "--study", plan).err

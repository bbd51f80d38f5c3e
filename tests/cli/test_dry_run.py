"""`check` changes nothing at a site, and says what `request` and `respond` then do."""

from pathlib import Path

import numpy as np
import pytest
from helpers import keys, sites, write_site, write_toml
from random_studies import draw

import flower_tfl as tfl
from flower_tfl.cli.check import review_outcomes
from flower_tfl.protocol.files import read_reply, read_request
from flower_tfl.protocol.messages import Answer

OPTED_IN = {"exchanges": ["private"], "epsilon_budget": 2000}


def contents(folder):
    """Every file's bytes and time of change, and every folder's name."""
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) if path.is_file() else None
        for path in folder.rglob("*")
    }


def write_sites(frames, study_keys, policy):
    if study_keys.get("exchange") == "private":
        policy = policy | OPTED_IN
        cluster = study_keys.get("bootstrap", {}).get("cluster")
        if cluster:
            policy["patient_id"] = cluster
    files = {name: write_site(Path(), name, rows, policy=policy) for name, rows in frames.items()}
    return write_toml(Path("study.toml"), study_keys), files


def forbid_noise(patch):
    """Both OpenDP's noise and a rehearsal's reach the sums through `PrivateRows`."""

    def fail(*_, **__):
        pytest.fail("noise was drawn")

    patch.setattr("opendp.measurements.make_gaussian", fail)
    patch.setattr("flower_tfl.privacy.private.noisy_sums.PrivateRows.__init__", fail)


PIPELINES = {
    "replicates": {},
    "summary": {"exchange": "summary"},
    "partial": {"exchange": "summary", "adjustment": "penalised"},
    "private": {"exchange": "private", "epsilon": 4, "caps": {"age": [18, 110], "ckd": [0, 1]}},
}


@pytest.mark.parametrize("pipeline", PIPELINES)
def test_it_draws_no_noise_and_leaves_every_file_as_it_was(cli, monkeypatch, pipeline):
    target, sources = sites(count=1)
    plan, files = write_sites({"home": target} | sources, keys(**PIPELINES[pipeline]), {})

    def check_changes_nothing(*commands):
        before = contents(Path())
        with monkeypatch.context() as patch:
            forbid_noise(patch)
            for arguments in commands:
                assert "The site can take part" in cli("check", *arguments).out
        assert contents(Path()) == before

    as_target = (plan, files["home"], "--as-target")
    as_source = ("request.json", files["north"])
    check_changes_nothing(as_target, (plan, files["north"]))  # with no secret, log or ledger yet
    assert cli("request", plan, files["home"], "--out", "request.json").status == 0
    check_changes_nothing(as_target, as_source)
    assert cli("respond", *as_source, "--out", "reply.json", "--yes").status == 0
    check_changes_nothing(as_source)


def test_the_forbidden_noise_does_stop_a_real_request(cli, monkeypatch):
    target, _ = sites(count=1)
    plan, files = write_sites({"home": target}, keys(**PIPELINES["private"]), {})
    forbid_noise(monkeypatch)
    with pytest.raises(pytest.fail.Exception, match="noise was drawn"):
        cli("request", plan, files["home"], "--out", "request.json")


def reviews_of(site_file, study, request=None):
    """As the target, or else as a source that has this request."""
    site = tfl.Site.load(site_file)
    is_target = request is None
    return review_outcomes(study, site._settings, site._read_data(), request, is_target, site)


def assert_forecasts_hold(cli, study_keys, frames, policy):
    """Returns what became of each source's outcomes, or None if the target could not ask."""
    plan, files = write_sites(frames, study_keys, policy)
    for name, file in files.items():  # which fixes the bootstrap's draws, for both
        secret = file.with_suffix(".secret")
        secret.write_text(name.encode().hex().ljust(64, "0"))
        secret.chmod(0o600)
    study = tfl.Study.load(plan)
    reviews = reviews_of(files["home"], study)
    obstacles = [text for review in reviews.values() for text in review.obstacles]
    ran = cli("request", plan, files.pop("home"), "--out", "request.json")
    # A private request leaves whatever the target's own fit does, with a warning.
    is_stopped = ran.status != 0 or "`combine` will fail" in ran.err
    assert is_stopped == bool(obstacles)
    if ran.status != 0:
        return None
    request = read_request(Path("request.json"))
    if study.exchange != "private":
        expected = reviews[study.outcome].request.by_outcome()
        for outcome, sent in request.by_outcome().items():
            assert expected[outcome].left_out == sent.left_out
            if sent.means:
                np.testing.assert_allclose(expected[outcome].means.values, sent.means.values)

    contents_sent = []
    for name, file in files.items():
        reviews = reviews_of(file, request.study, request)
        assert cli("respond", "request.json", file, "--out", f"{name}.json", "--yes").status == 0
        reply = read_reply(Path(f"{name}.json"))
        for outcome, review in reviews.items():
            content = reply.outcomes.get(outcome, reply.content)
            assert_same_content(review, content, is_private=study.exchange == "private")
            contents_sent.append(content)
    return contents_sent


def assert_same_content(review, content, is_private):
    assert isinstance(content, Answer) == (not review.obstacles)
    if not isinstance(content, Answer):
        codes = {why.code for cause in review.causes for why in cause.each}
        if codes:
            assert {why.code for why in content.each} <= codes
        else:  # the data do not fit, or the site is too small to look at
            assert review.errors or content.code == "too_few_rows"
    elif not is_private:
        assert review.answer.rows == content.rows
        assert review.answer.left_out == content.left_out
        assert review.answer.cautions == content.cautions
        assert review.answer.effective_n == pytest.approx(content.effective_n)


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 80))]
)
def test_request_and_respond_do_what_it_says(cli, seed):
    drawn = draw(seed)
    assert_forecasts_hold(cli, drawn.keys, drawn.sites, drawn.policy)


def test_rows_of_weight_0_do_not_count_towards_a_sources_size(cli):
    target, sources = sites(count=1)
    north = sources["north"].assign(w=0.0)
    north.loc[:4, "w"] = 1.0
    frames = {"home": target.assign(w=1.0), "north": north}
    (refusal,) = assert_forecasts_hold(cli, keys(sample_weights="w"), frames, {})
    assert refusal.code == "too_few_rows"
    assert "395 rows with a weight of 0" in cli("check", "request.json", "north/site.toml").out


@pytest.mark.parametrize("pipeline", PIPELINES)
@pytest.mark.parametrize("eligible", [0, 1, 4])
def test_a_tiny_target_is_told_so(cli, pipeline, eligible):
    target, _ = sites(count=1)
    target["visit"] = np.arange(1, len(target) + 1)
    study_keys = keys(eligibility={"visit": {"to": eligible}}, **PIPELINES[pipeline])
    plan, files = write_sites({"home": target}, study_keys, {})
    ran = cli("check", plan, files["home"], "--as-target")
    assert ran.status == 2
    assert "The site would decline" in ran.out
    assert "can take part" not in ran.out

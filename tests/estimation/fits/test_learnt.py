"""Learnt adjustment. benchmarks/learnt.py has its coverage over many data sets."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from bent_networks import CASES, COVARIATES, Bent
from helpers import ROOT, assert_same, row, write_site, write_toml
from private_networks import PRIVATE

import flower_tfl as tfl
from flower_tfl.clients.holding import ask, respond
from flower_tfl.estimation.fits import learnt as learners
from flower_tfl.estimation.samples.compute import Compute
from flower_tfl.protocol.files import to_text
from flower_tfl.results.report.prose import Templates, methods
from flower_tfl.runtime.simulation.given_sites import gather_sites

BENT = Bent()


def plan(case=BENT, **more):
    return tfl.Study(**case.study() | {"adjustment": "learnt"} | more)


def overall(result):
    return result.effects().query("estimator == 'fed_adaptive' and scale == 'absolute'").iloc[0]


@pytest.mark.parametrize("name", [one for one in CASES if "linear" not in one])
def test_it_finds_the_truth_where_the_formulas_miss_it(name):
    case, data = CASES[name], CASES[name].network(0, sources=2)
    learnt, ridge = (
        overall(tfl.simulate(plan(case, adjustment=a), *data)) for a in ("learnt", "penalised")
    )
    assert abs(learnt.estimate - case.truth()) < 3 * learnt.std_error
    assert learnt.estimate < ridge.estimate - ridge.std_error  # the formulas' bias is upwards


def test_p_is_the_formula_of_the_method_with_predictions_that_are_out_of_fold(monkeypatch):
    def spy(site, fitted):
        seen.append((site.sample, real(site, fitted)))
        return seen[-1][1]

    seen, real = [], learners._learn
    monkeypatch.setattr(learners, "_learn", spy)
    alone = plan(estimators=["target_only"], primary="target_only", min_sources=0)
    found = tfl.simulate(alone, BENT.network(1)[0], {}).effects().iloc[0]
    ((sample, (pi, g)),) = seen
    a, y = sample.arm.astype(int), sample.outcome
    for arm, estimate in enumerate([found.control_mean, found.treated_mean]):
        weights = (a == arm) / np.maximum(pi.values[arm], 0.01)
        predicted = np.where(a == arm, *g.values)
        assert estimate == pytest.approx(
            predicted.mean() + np.average(y - predicted, weights=weights)
        )
    assert g.gain > 0.2 and np.var(y - g.values[0]) > 1  # the noise's variance, which none can beat


def test_where_the_trees_gain_nothing_the_estimate_is_the_penalised_one():
    target, _ = CASES["linear"].network(0)
    keys = {"estimators": ["target_only"], "primary": "target_only", "min_sources": 0}
    one, other = (
        tfl.simulate(plan(adjustment=a, **keys), target, {}) for a in ("learnt", "penalised")
    )
    assert row(one, "target").learning_gain_outcome == 0
    assert_same(one, other, 1e-9)


def test_the_report_says_what_the_learners_gained_and_how_far_the_estimate_moved():
    data = BENT.network(2)
    learnt, ridge = (tfl.simulate(plan(adjustment=a), *data) for a in ("learnt", "penalised"))
    (moved,) = learnt._findings.estimates["fed_adaptive"].moved
    assert moved == pytest.approx(overall(learnt).estimate - overall(ridge).estimate, abs=0.03)
    assert f"by about {moved:.3f}" in Templates(learnt._findings).pipeline.gain_from_learning()
    assert learnt.sites().learning_gain_outcome.between(0.2, 0.45).all()
    assert "HistGradientBoosting" in methods(learnt._findings)
    assert overall(learnt).std_error > abs(moved) / 4


def test_a_small_site_falls_back_and_says_so():
    target, sources = BENT.network(0, sources=1)
    result = tfl.simulate(plan(), target, {"small": sources["s0"][:150]})
    assert "penalised formulas alone" in row(result, "small").notes
    assert any("Source 'small'" in text for text in result.warnings)
    tiny = target[:120], {"small": sources["s0"][:150]}
    assert_same(
        tfl.simulate(plan(), *tiny), tfl.simulate(plan(adjustment="penalised"), *tiny), 1e-9
    )


def request(case=BENT):
    study = plan(case)
    return ask(gather_sites(study, [("home", case.network(0)[0][:150])], 0, None)[0], study).request


@pytest.mark.parametrize("feature", ["", "clusters", "weights"])
def test_the_same_data_give_the_same_reply_in_any_row_order(tmp_path, feature):
    case = Bent(feature=feature, rows=600)
    asked, rows = request(case), case.network(3)[0].round(1)
    replies = [
        respond(tfl.Site.load(write_site(tmp_path / name, "north", one)), lambda: asked)
        for name, one in (("a", rows), ("b", rows.sample(frac=1, random_state=0)))
    ]
    assert (
        to_text(replies[0]) == to_text(replies[1])
        and replies[0].content.learning_shift.values.any()
    )
    assert len(to_text(replies[0])) < 6000


def test_neither_units_nor_the_order_of_covariates_matter():
    def converted(frame):
        return frame.assign(x0=frame.x0 * 2.54 + 70, y=frame.y * 1.8)

    target, sources = Bent(rows=500).network(4, sources=1)
    one = overall(tfl.simulate(plan(), target, sources))
    other = tfl.simulate(
        plan(covariates=COVARIATES[::-1]), converted(target), {"s0": converted(sources["s0"])}
    )
    assert overall(other).estimate / 1.8 == pytest.approx(one.estimate, abs=1e-5)


@pytest.mark.slow
def test_nor_does_the_number_of_threads():
    code = (
        "import flower_tfl as t; from bent_networks import Bent; c = Bent(rows=6000); "
        "s = t.Study(**c.study(), adjustment='learnt'); "
        "print(t.simulate(s, *c.network(0, 1)).tidy().to_json())"
    )
    found = [
        subprocess.run(
            [sys.executable, "-c", code],
            cwd=ROOT / "tests",
            env={**os.environ, "OMP_NUM_THREADS": n, "OPENBLAS_NUM_THREADS": n},
            capture_output=True,
            check=True,
        ).stdout
        for n in "14"
    ]
    assert json.loads(found[0]) == json.loads(found[1])


def test_folds_keep_clusters_whole_and_a_large_site_learns_from_a_sample(tmp_path, monkeypatch):
    def spy(loss, boosting, x, *more):
        sizes.append(len(x))
        return real(loss, boosting, x, *more)

    def keep(sample):
        made.append((sample.cluster, found := make_folds(sample)))
        return found

    case, sizes, made, steps = Bent(feature="clusters", rows=3000), [], [], []
    asked, real = request(case), learners.fit_trees
    make_folds = learners.make_folds
    monkeypatch.setattr(learners, "MOST_ROWS", 1000)
    monkeypatch.setattr(learners, "fit_trees", spy)
    monkeypatch.setattr(learners, "make_folds", keep)
    site = tfl.Site.load(write_site(tmp_path, "north", case.network(1)[0]))
    reply = respond(site, lambda: asked, Compute(progress=lambda *step: steps.append(step)))
    ((cluster, found),) = made
    assert len(set(zip(cluster, found.fold, strict=True))) == 600 and set(found.fold) == set(
        range(5)
    )
    assert len(sizes) == 10 and max(sizes) < 900 and reply.content.learning_gains.values[0, 1] > 0.1
    assert ("Learning at north, step", 20, 20) in steps


def test_a_site_without_the_extra_declines_and_says_how_to_install_it(cli, monkeypatch):
    target, sources = Bent(rows=300).network(0, sources=2)
    files = {
        name: write_site(Path(), name, rows) for name, rows in ({"home": target} | sources).items()
    }
    study = write_toml(Path("study.toml"), BENT.study() | {"adjustment": "learnt"})
    assert "How far the learners moved P_m" in cli("check", study).out
    cli("request", study, files["home"], "--out", "request.json")
    assert (
        "No learner leaves"
        in cli("respond", "request.json", files["s0"], "--out", "0.json", "--yes").out
    )
    with monkeypatch.context() as without:
        without.setitem(sys.modules, "sklearn", None)
        assert "flower-tfl[learnt]" in cli("check", study, files["s1"]).out
        assert (
            "flower-tfl[learnt]" in cli("request", study, files["home"], "--out", "again.json").err
        )
        cli("respond", "request.json", files["s1"], "--out", "1.json", "--yes")
    assert (
        cli("combine", "request.json", files["home"], "0.json", "1.json", "--out", "out").status
        == 0
    )
    declined = row(tfl.Result.load("out"), "s1")
    assert declined.reason_code == "lacks_extra" and "flower-tfl[learnt]" in declined.reason
    assert "Out of fold" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("more", "words"), [(PRIVATE, "no learner can"), ({"exchange": "replicates"}, "needs exchange")]
)
def test_it_needs_the_summary_exchange(more, words):
    with pytest.raises(tfl.InputError, match=words):
        plan(**more)

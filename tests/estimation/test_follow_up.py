"""Outcomes that are not fully seen: survival, rates, missing outcomes; and sample weights."""

import json
import re
import tomllib

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import OPEN, assert_same, numbers_in, of, row, write_site, write_toml
from statsmodels.duration.survfunc import CumIncidenceRight

import flower_tfl as tfl
from flower_tfl import scenarios
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.data.inspection import load_table
from flower_tfl.estimation.pipelines.summary import influence
from flower_tfl.estimation.samples.compute import BATCHED
from flower_tfl.estimation.samples.designs import make_designs
from flower_tfl.estimation.samples.sample import make_sample
from flower_tfl.estimation.site_fit import fit_site
from flower_tfl.numerics import censoring as cox_module
from flower_tfl.numerics.basis import orthonormalise
from flower_tfl.numerics.censoring import fit_censoring, risk_sets
from flower_tfl.protocol import files
from flower_tfl.results.report.prose import methods
from flower_tfl.runtime.simulation.given_sites import gather_sites

pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")
KINDS = ["survival", "competing", "rmst", "rate", "missing-outcome", "weighted"]
EXCHANGES = ["replicates", "summary"]


def drawn(name, rows=500, replicates=20, sources=1, **changes):
    draw = scenarios.generate(name, 3, sources=sources, replicates=replicates)
    plan = tfl.Study(**draw.study.model_dump(exclude_defaults=True) | changes)
    return plan, draw.target, {site: one[:rows] for site, one in draw.sources.items()}


def tied(seed, codes=2):
    """Whole days from 0 to 12, so that events and censorings share every day."""
    frame = scenarios.generate("setting-1", seed, sources=1).target
    random = np.random.default_rng(seed)
    return frame.assign(days=random.integers(0, 13, 300), y=random.integers(0, codes, 300))


def unadjusted(frame, **keys):
    plan = tfl.Study(
        outcome="y", family="survival", time="days", horizon=8, treatment="trt", clip=0, **keys
    )
    result = tfl.simulate(plan, frame, {"north": frame}, policy=OPEN)
    own = result.effects().set_index("estimator").loc[["target_only"]].iloc[0]
    return result, [own.control_mean, own.treated_mean]


def test_without_covariates_it_is_kaplan_meier_and_its_restricted_mean():
    frame = tied(0)
    assert ((frame.days == 8) & (frame.y == 0)).any() and (frame.days == 0).any()
    curves = [sm.SurvfuncRight(arm.days, arm.y) for _, arm in frame.groupby("trt")]
    assert all(list(one.surv_times[:9]) == list(range(9)) for one in curves)
    result, risks = unadjusted(frame)
    np.testing.assert_allclose(risks, [1 - one.surv_prob[8] for one in curves], atol=1e-8, rtol=0)
    means = unadjusted(frame, measure="rmst")[1]
    np.testing.assert_allclose(
        means, [one.surv_prob[:8].sum() for one in curves], atol=1e-8, rtol=0
    )

    shown = result._findings.diagnostics.risk_curves
    days = np.floor(shown.times[1:]).astype(int)
    for arm, one in enumerate(curves):
        np.testing.assert_allclose(shown.risks[arm][1:], 1 - one.surv_prob[days], atol=1e-8)
        ends = (frame.days - frame.y / 1000)[frame.trt == arm]  # a day's events have left
        assert shown.at_risk[arm] == [len(ends), *((ends >= t).sum() for t in shown.times[1:])]


def test_with_competing_events_it_is_the_cumulative_incidence():
    frame = tied(1, codes=3)
    curves = [CumIncidenceRight(arm.days, arm.y) for _, arm in frame.groupby("trt")]
    expected = [one.cinc[0][one.times <= 8][-1] for one in curves]
    found = unadjusted(frame, levels={"y": ["0", "1", "2"]})[1]
    np.testing.assert_allclose(found, expected, atol=1e-8, rtol=0)


def test_the_cox_model_against_statsmodels_in_the_data_and_in_a_replicate(monkeypatch):
    frame = tied(2)
    counts = np.vstack([np.ones(300), np.random.default_rng(0).poisson(1, 300)])
    x, censored = frame[["x1", "x3"]].to_numpy(), (frame.y == 0).to_numpy()
    sets = risk_sets(frame.days.to_numpy() * 1.0, censored, frame.trt.to_numpy(), 8)
    basis = orthonormalise(np.vstack([np.ones(300), x.T]), counts[0] / 300)
    full = fit_censoring(sets, basis, counts[:1] / 300, None)
    monkeypatch.setattr(cox_module, "minimise", None)  # the quick path must do it all
    fits = fit_censoring(sets, basis, counts / 300, full)
    slopes = basis.to_design(np.insert(fits.theta, 0, 0, axis=1))[:, 1:]
    censored = censored & (frame.days < 8).to_numpy()  # later censoring is not modelled
    time = frame.days.to_numpy() + 1 - 0.5 * ~censored  # at a tie, events come first
    for b, count in enumerate(counts.astype(int)):
        rows = np.repeat(np.arange(300), count)
        arm = frame.trt.to_numpy()
        cox = sm.PHReg(time[rows], x[rows], censored[rows], strata=arm[rows], ties="breslow").fit()
        np.testing.assert_allclose(slopes[b], cox.params, atol=1e-7)
        risk = np.exp(x @ cox.params)
        for i in range(0, 300, 37):
            own = count * (arm == arm[i])
            days = range(1, 1 + min(frame.days[i], 8))
            hazard = sum(
                own @ (censored & (time == t)) / (own @ (risk * (time >= t))) for t in days
            )
            assert fits.log_K[b, i] == pytest.approx(-hazard * risk[i], abs=1e-7)


def test_a_rate_without_covariates_is_events_over_person_time():
    _, target, sources = drawn("rate")
    plan = tfl.Study(outcome="y", family="count", time="years", treatment="trt")
    totals = target.groupby("trt")[["y", "years"]].sum()
    found = of(tfl.simulate(plan, target, sources), "target_only").cumsum()
    np.testing.assert_allclose(np.exp(found), totals.y / totals.years, atol=1e-8)


def test_whole_sample_weights_are_repeated_rows():
    plan, target, sources = drawn("weighted", weights="equal", selection={"rule": "none"})
    frames = [one.assign(weight=one.weight.round()) for one in (target, *sources.values())]
    repeated = [one.loc[one.index.repeat(one.weight)] for one in frames]
    plain = tfl.Study(**plan.model_dump() | {"sample_weights": None})
    one = tfl.simulate(plan, frames[0], {"north": frames[1]})
    other = tfl.simulate(plain, repeated[0], {"north": repeated[1]})
    for name in ("target_only", "fed_ss", "fed_transport"):
        np.testing.assert_allclose(of(one, name), of(other, name), atol=1e-8)
    averages = [
        r.effects().query("estimator == 'fed_ss' and modifier == 'overall'") for r in (one, other)
    ]
    np.testing.assert_allclose(averages[0].estimate, averages[1].estimate, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KINDS, "missing-covariates"])
def test_the_engines_agree(name):
    plan, target, sources = drawn(name, replicates=6)
    one, other = (tfl.simulate(plan, target, sources, engine=e) for e in ("batched", "statsmodels"))
    assert one.tidy().estimator.nunique() == 6
    assert_same(one, other, 1e-6)


@pytest.mark.parametrize("name", KINDS[:-1])
def test_the_influence_of_a_row_is_the_derivative_by_its_weight(name, monkeypatch):
    """With W's model refitted, and an outcome model that is wrong."""
    plan, _, sources = drawn(name, rows=150)
    plan = tfl.Study(**plan.model_dump() | {"models": dict(plan.models) | {"outcome": "trt"}})
    table = load_table(plan, sources["source01"], "north")
    site = make_designs(make_sample(plan, table, 0, BATCHED, plan.variables), "north")
    R, c = np.array([[1, 0.2, 0.2, 0.5, 0.5]]), site.sample.shares[None]
    fit = fit_site(site, c, R)
    ends = [c * (1 + step * np.eye(150)) for step in (1e-4, -1e-4)]
    up, down = (fit_site(site, w / w.sum(1, keepdims=True), R.repeat(150, 0), fit).P for w in ends)
    expected = (up - down).T / 2e-4
    monkeypatch.setattr("flower_tfl.estimation.pipelines.summary.MOST_LEVERAGE", 0)
    found = influence(site, fit)
    found = (found.direct + found.indirect())[: len(expected)]
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", [*KINDS, "missing-covariates"])
def test_the_exchanges_agree_with_clusters(name):
    keys = {"bootstrap": {"replicates": 400, "cluster": "ward"}, "selection": {"rule": "none"}}
    found = []
    for exchange in EXCHANGES:
        plan, target, sources = drawn(name, rows=800, sources=2, exchange=exchange, **keys)
        target, *rest = (one.assign(ward=one.index // 2) for one in (target, *sources.values()))
        found.append(tfl.simulate(plan, target, dict(zip(sources, rest, strict=True))))
    assert found[1].tidy().estimator.nunique() == 6
    np.testing.assert_allclose(
        of(found[0], "fed_transport"), of(found[1], "fed_transport"), atol=1e-8
    )
    np.testing.assert_allclose(found[0].tidy().std_error, found[1].tidy().std_error, rtol=0.2)


@pytest.mark.parametrize("exchange", EXCHANGES)
def test_days_and_years_give_one_answer(exchange):
    plan, target, sources = drawn("rmst", exchange=exchange)
    days = tfl.simulate(plan, target, sources, seed=1)
    target, source = (one.assign(days=one.days / 365) for one in (target, sources["source01"]))
    years = tfl.simulate(
        tfl.Study(**plan.model_dump() | {"horizon": 1}), target, {"source01": source}, seed=1
    )
    np.testing.assert_allclose(days.tidy().estimate, 365 * years.tidy().estimate, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "column", "value", "said"),
    [
        ("survival", "days", -3, "a negative time"),
        ("survival", "y", 2, "2"),
        ("rate", "years", 0, "no person-time"),
        ("weighted", "weight", -1, "a negative weight"),
    ],
)
def test_a_bad_value_is_named_with_its_place(name, column, value, said):
    plan, target, sources = drawn(name)
    target = target.reset_index(drop=True)
    target.loc[6, column] = value
    with pytest.raises(tfl.InputError, match=rf"column '{column}'.*{said}.*row 7"):
        tfl.simulate(plan, target, sources)


def test_a_horizon_beyond_follow_up_is_named_and_a_shorter_one_mends_it():
    plan, target, sources = drawn("survival", sources=2)
    short = sources["source01"]
    sources["source01"] = short.assign(
        y=short.y * (short.days < 200), days=short.days.clip(upper=200)
    )
    declined = row(tfl.simulate(plan, target, sources), "source01")
    assert declined.status == "declined" and "horizon = 365" in declined.reason
    assert "200" not in declined.reason
    with pytest.raises(tfl.InputError, match=r"horizon = 365.*followed up to .* = 200"):
        tfl.simulate(plan, sources["source01"], {"north": target})
    shorter = tfl.Study(**plan.model_dump() | {"horizon": 200})
    assert row(tfl.simulate(shorter, target, sources), "source01").status != "declined"


@pytest.mark.parametrize(
    ("name", "keys", "said"),
    [
        ("rmst", {"link": "logit"}, "'link'"),
        ("rate", {"link": "logit"}, "'link'"),
        ("survival", {"horizon": None}, "'horizon' is missing"),
        ("survival", {"missing_outcome": "weight"}, "censored at the last time"),
        ("setting-1", {"time": "days"}, "does not suit a binary"),
        ("setting-1", {"models": {"follow_up": "x1"}}, "none of those"),
    ],
)
def test_keys_that_do_not_fit_the_outcome(name, keys, said):
    with pytest.raises(tfl.InputError, match=said):
        drawn(name, **keys)


@pytest.mark.parametrize("exchange", EXCHANGES)
@pytest.mark.parametrize("name", ["censoring", "rmst"])
def test_no_time_leaves_a_source_or_enters_a_result(name, exchange, tmp_path):
    plan, target, sources = drawn(name, exchange=exchange)
    home, north = gather_sites(plan, [("home", target), *sources.items()], 0, None)
    request = ask(home, plan).request
    sent = files.to_text(draft_reply(north, lambda: request).reply)
    tfl.simulate(plan, target, sources).save(tmp_path, report=False)
    for text, rows in (
        (sent, sources["source01"]),
        ((tmp_path / "result.json").read_text(), target),
    ):
        numbers = np.array(numbers_in(json.loads(text)))
        assert len(numbers) > 100
        assert np.abs(numbers[:, None] - rows.days.to_numpy()).min() > 1e-7


@pytest.mark.parametrize("least", [5, 20])
def test_no_step_of_a_curve_counts_few_patients(least):
    plan, target, sources = drawn("survival")
    result = tfl.simulate(plan, target, sources, policy={"min_cell": least})
    shown = result._findings.diagnostics.risk_curves
    assert 2 < len(shown.times) < 11 and shown.times[-1] == 365
    for arm, rows in target.groupby("trt"):
        events = np.histogram(rows.days[rows.y == 1], shown.times)[0]
        assert ((events == 0) | (events >= least)).all()
        assert shown.rounded_to == least and not any(n % least for n in shown.at_risk[arm])


def test_the_rules_count_events_and_weights():
    plan, target, sources = drawn("survival", sources=2)
    rows = sources["source01"]
    early = (rows.y == 1) & (rows.days <= 365)
    sources["source01"] = rows.assign(y=rows.y * (~early | (early.cumsum() <= 2)))
    assert (
        row(tfl.simulate(plan, target, sources), "source01").reason_code == "small_arm_or_outcome"
    )

    plan, target, sources = drawn("weighted", sources=2)
    rows = sources["source01"]
    sources["source01"] = rows.assign(weight=rows.weight.mask(rows.index == rows.index[0], 1e4))
    assert row(tfl.simulate(plan, target, sources), "source01").status == "declined"
    capped = tfl.Study(**plan.model_dump() | {"caps": {"weight": [0, 5]}})
    assert row(tfl.simulate(capped, target, sources), "source01").status != "declined"


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (
            "survival",
            ["risk of the event (y = 1) up to time 365 (days)", "Kaplan–Meier within each arm"],
        ),
        ("competing", ["Cox model stratified by arm (x2, x4)", "cumulative incidence"]),
        ("rmst", ["restricted mean of event-free time (y)", "standardised differences"]),
        ("rate", ["rate of y per unit of years", "ratio of rates"]),
        ("missing-outcome", ["missing at random", "Outcome missing"]),
        ("weighted", ["weighted by weight", "Largest weight"]),
    ],
)
def test_the_result_says_what_was_done_and_counts_it(name, words):
    plan, target, sources = drawn(name)
    result, rows = tfl.simulate(plan, target, sources), sources["source01"]
    text = re.sub(r"\s+", " ", result.summary() + methods(result._findings))
    assert [one for one in words if one not in text] == []
    site = row(result, "source01")
    assert site.largest_weight > 1
    if plan.horizon:
        assert site.share_censored == ((rows.y == 0) & (rows.days < 365)).mean()
    if plan.missing_outcome:
        assert site.n_missing_y == rows.y.isna().sum() and "No row analysed" not in text


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("competing", ["--time", "days", "--horizon", "365"]),
        ("rate", ["--time", "years"]),
        ("weighted", ["--sample-weights", "weight"]),
        ("three-arms", ["--control", "0"]),
    ],
)
def test_from_init_to_the_report_by_files(name, flags, cli, tmp_path):
    plan, target, sources = drawn(name)
    write_site(tmp_path, "home", target), write_site(tmp_path, "north", sources["source01"])
    drafted = cli(
        "init", "home/data.csv", "--outcome", "y", "--treatment", "trt", "--out", "-", *flags
    )
    keys = tomllib.loads(drafted.out)
    assert keys["covariates"] == ["x1", "x2", "x3", "x4"]
    for key in ("family", "time", "horizon", "sample_weights", "levels"):
        assert getattr(tfl.Study(**keys), key) == getattr(plan, key)
    write_toml(tmp_path / "study.toml", keys | {"estimators": ["fed_bs", keys["primary"]]})
    steps = [
        "check study.toml north/site.toml",
        "request study.toml home/site.toml --out request.json",
        "respond request.json north/site.toml --out reply.json --yes",
        "inspect reply.json",
        "combine request.json home/site.toml reply.json --out "
        f"o{' --no-report' * (not plan.horizon)}",
    ]
    ran = [cli(*step.split()) for step in steps]
    assert [one.err for one in ran if one.status] == []
    assert ("largest weights" in ran[3].out) == (name != "three-arms")
    if plan.horizon:
        assert "Number at risk" in (tmp_path / "o" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ignoring"),
    [
        ("censoring", {}),
        ("rmst", {}),
        ("missing-outcome", {"missing_outcome": None, "missing": "drop"}),
    ],
)
def test_a_large_target_finds_the_truth_and_misses_it_if_follow_up_is_ignored(name, ignoring):
    draw = scenarios.generate(name, 0, target_rows=60_000, sources=1, replicates=20)
    keys = draw.study.model_dump() | {"estimators": ["target_only"], "min_sources": 0}
    keys |= {"primary": "target_only"}
    without = keys | ignoring | {"models": keys["models"] | {"follow_up": None}}
    right, wrong = (tfl.simulate(tfl.Study(**one), draw.target, {}) for one in (keys, without))
    misses = [
        ((of(one, "target_only") - list(draw.truth.values())) / of(one, "target_only", "std_error"))
        for one in (right, wrong)
    ]
    assert misses[0].abs().max() < 3.5 < misses[1].abs().max()


def test_a_weight_of_zero_beside_separation():
    plan, target, sources = drawn("weighted", replicates=20)
    rows = sources["source01"]
    rows = rows.assign(y=rows.y * rows.x3, weight=rows.weight * (np.arange(len(rows)) > 0))
    assert tfl.simulate(plan, target, {"north": rows}).sites().status.iloc[1] != "failed"

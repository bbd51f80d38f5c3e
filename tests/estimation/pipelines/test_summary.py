"""The summary exchange."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import (
    FAMILIES,
    assert_same,
    keys,
    numbers_in,
    of,
    patients,
    row,
    sites,
    study,
    write_site,
    write_toml,
)
from scipy.optimize import root

import flower_tfl as tfl
from flower_tfl import scenarios
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.estimation.pipelines import summary
from flower_tfl.protocol import codec, files, flower_records
from flower_tfl.runtime.simulation.given_sites import gather_sites

GLM = {
    "binary": sm.families.Binomial,
    "count": sm.families.Poisson,
    "continuous": sm.families.Gaussian,
}
FIXED = ["target_only", "fed_ss_naive", "fed_ss"]


def messages(plan, target, source):
    home, north = gather_sites(plan, [("home", target), ("north", source)], 0, None)
    request = ask(home, plan).request
    return request, draft_reply(north, lambda: request).reply


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("cluster", [None, "ward"])
def test_the_exchanges_agree(family, cluster):
    target, sources = sites(1, family)
    for frame in (target, *sources.values()):
        frame["ward"] = np.arange(len(frame)) // 3
    more = {
        "sites": {"south": {"outcome": "a + age", "propensity": "age"}},
        "selection": {"rule": "none"},
    }
    more |= {"bootstrap": {"replicates": 1000, "cluster": cluster}, "modifiers": ["age"]}
    one, other = (
        tfl.simulate(study(family=family, exchange=exchange, **more), target, sources)
        for exchange in ("replicates", "summary")
    )
    for name in (*FIXED, "fed_bs", "fed_transport"):
        np.testing.assert_allclose(of(other, name), of(one, name), rtol=0, atol=1e-9)
    np.testing.assert_allclose(other.tidy().std_error, one.tidy().std_error, rtol=0.15)
    assert other.tidy().estimator.nunique() == 6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("family", "cluster"), [("binary", None), ("count", None), ("continuous", "ward")]
)
def test_the_covariance_and_the_jacobian_against_numerical_derivatives(
    family, cluster, monkeypatch
):
    """By statsmodels and SciPy, with wrong models, so that every part of the chain matters."""
    source = patients(1, 120, family, 0.3).assign(ward=lambda f: f.index // 2)
    plan = study(
        family=family,
        exchange="summary",
        modifiers=[],
        models={"propensity": "age + ckd", "outcome": "a + sex", "tilting": "age"},
        bootstrap={"cluster": cluster},
    )
    target = patients(0, 300, family).assign(ward=range(300))
    y, a = source.y.to_numpy(), source.a.to_numpy()
    x, z = (
        sm.add_constant(np.column_stack(one) * 1.0)
        for one in ([source.age, source.ckd], [a, source.sex == "M"])
    )

    def s(c, mean=None):
        t = sm.add_constant((source.age.to_numpy() - (mean or target.age.mean())) / 10)
        alpha = root(lambda x: c * np.exp(t @ x) @ t / c.sum() - [1, 0], [0, 0], tol=1e-14).x
        weights = c * np.exp(t @ alpha)
        score = sm.GLM(a, x, sm.families.Binomial(), var_weights=c).fit(tol=1e-13).predict()
        g = sm.GLM(y, z, GLM[family](), var_weights=weights).fit(tol=1e-13)
        terms = weights * (y - g.predict()) / np.where(a, score, 1 - score) / c.sum()
        return np.array([terms.sum(), terms @ a, *g.params])

    answer, ones = messages(plan, target, source)[1].content, np.ones(len(y))
    point = np.hstack([answer.augmentation.values, answer.outcome_coefficients.values])[0]
    np.testing.assert_allclose(point, s(ones), atol=1e-7)
    slope = (s(ones, target.age.mean() + 1e-3) - s(ones, target.age.mean() - 1e-3)) / 2e-3
    np.testing.assert_allclose(answer.summary.jacobian[:, 0], slope, atol=1e-6)

    # With the correction for leverage, ψ's variances are a jackknife's.
    units = np.eye(len(y)) if cluster is None else np.eye(len(y) // 2)[:, source.ward]
    jackknife = np.var([s(ones - (1 - 1e-9) * unit) for unit in units], axis=0) * (len(units) - 1)
    np.testing.assert_allclose(np.diag(answer.summary.covariance)[2:], jackknife[2:], rtol=0.1)

    # Without it, V is exactly the sandwich.
    monkeypatch.setattr(summary, "MOST_LEVERAGE", 0)
    u = np.array([(s(ones + 1e-5 * unit) - point) / 1e-5 for unit in units])
    expected = u.T @ u * (len(units) / (len(units) - 1) if cluster else 1)
    found = messages(plan, target, source)[1].content.summary.covariance
    np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-7)


def test_the_papers_study_takes_under_300_numbers():
    draw = scenarios.generate("setting-1", 0, sources=1)
    plan = tfl.Study(**draw.study.model_dump() | {"exchange": "summary"})
    request, reply = messages(plan, draw.target, draw.sources["source01"])
    assert request.means.values.shape == (1, 5) and request.commitment == ""
    sent = json.loads(files.to_text(reply), parse_int=float)
    assert 190 < len(numbers_in(sent)) < 290 and sent["format_version"] == 2
    by_flower = flower_records.reply_from_records(flower_records.reply_to_records(reply))
    assert files.to_text(by_flower) == files.to_text(reply)


@pytest.mark.parametrize("cluster", [None, "ward"])
def test_files_need_no_secret_and_no_row_order(cli, tmp_path, cluster):
    target, sources = sites(count=1)
    frames = {"home": target, "north": sources["north"].assign(age=lambda f: f.age.round(-1))}
    frames = {name: frame.assign(ward=frame.index // 4) for name, frame in frames.items()}
    bootstrap = {"replicates": 30} | ({"cluster": cluster} if cluster else {})
    plan = write_toml(Path("study.toml"), keys(exchange="summary", bootstrap=bootstrap))
    for seed in "12":
        own = {
            n: write_site(tmp_path / seed, n, f.sample(frac=1, random_state=int(seed)))
            for n, f in frames.items()
        }
        assert cli("request", plan, own["home"], "--out", f"request{seed}.json").status == 0
        cli("respond", "request1.json", own["north"], "--out", f"reply{seed}.json", "--yes")
    for name in ("request", "reply"):
        assert Path(f"{name}1.json").read_text() == Path(f"{name}2.json").read_text()
    combine = (
        "combine",
        "request1.json",
        own["home"],
        "reply1.json",
        "--out",
        "out",
        "--no-report",
    )
    assert cli(*combine).status == 0 and not list(tmp_path.rglob("*.secret"))
    expected = tfl.simulate(plan, frames["home"], {"north": frames["north"]}, target_name="home")
    assert_same(tfl.Result.load("out"), expected, 1e-12)
    write_site(tmp_path / "2", "home", frames["home"][1:])
    assert "have changed" in cli(*combine).err


@pytest.mark.parametrize("estimators", [["target_only"], ["fed_ss_naive"], ["fed_bs"]])
@pytest.mark.parametrize("policy", [None, {"share_outcome_model": False}])
def test_a_summary_holds_only_what_is_needed(estimators, policy):
    plan = study(exchange="summary", estimators=estimators + ["fed_adaptive"] * bool(policy))
    result = tfl.simulate(plan, *sites(), policy=policy)
    assert set(result.sites().status[1:]) == {"selected"} and result.tidy().notna().all().all()


def test_units_do_not_matter():
    (target, sources), plan = sites(), study(exchange="summary")
    days = lambda frame: frame.assign(age=frame.age * 365.25 + 7e5)  # noqa: E731
    other = tfl.simulate(plan, days(target), {name: days(one) for name, one in sources.items()})
    assert_same(tfl.simulate(plan, target, sources), other, 1e-6)


def test_a_policy_can_accept_the_summary_exchange_alone(tmp_path):
    target, sources = sites()
    site = write_site(tmp_path, "north", sources["north"], policy={"exchanges": ["summary"]})
    declined = row(tfl.simulate(study(), target, sources | {"north": site}), "north")
    assert declined.status == "declined" and "only the exchange 'summary'" in declined.reason
    assert row(tfl.simulate(study(exchange="summary"), target, {"north": site}), "north").used_by


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda sent: sent.covariance.pop(), "wrong number"),
        (lambda sent: sent.jacobian.append(1), "wrong number"),
        (lambda sent: sent.covariance.__setitem__(0, -1), "negative variance"),
        (lambda sent: sent.jacobian.__setitem__(0, np.inf), "not finite"),
        (lambda sent: sent.ClearField("naive_covariance"), "does not fit"),
    ],
)
def test_a_summary_is_checked_before_any_arithmetic(change, words):
    request, reply = messages(study(exchange="summary"), patients(0), patients(1))
    message = codec.reply_to_proto(reply)
    change(message.answer.summary)
    with pytest.raises(tfl.InputError, match=words):
        codec.check_reply(codec.reply_from_proto(message), request)


def test_a_wild_prediction_for_the_target_leaves_the_papers_errors_alone():
    """They do not use the sources' outcome models, so need not even ask for them."""
    draw = scenarios.generate("count", 0, sources=1)
    target, source = draw.target, draw.sources["source01"]
    target = target.assign(dose=np.append(60, np.zeros(len(target) - 1)) + target.x2)
    source = source.assign(dose=source.x2)
    keys = draw.study.model_dump() | {"exchange": "summary", "primary": "fed_ss"}
    keys |= {"covariates": ["x1", "x3", "dose"], "sites": {"target": {"outcome": "trt * x1"}}}
    keys["models"] = {"tilting": "x1", "propensity": "x1", "outcome": "trt * (x1 + dose)"}
    found = [
        tfl.simulate(
            tfl.Study(**keys | {"estimators": ["fed_ss", *more]}), target, {"north": source}
        )
        for more in ([], ["fed_transport"])
    ]
    np.testing.assert_allclose(*(of(one, "fed_ss", "std_error") for one in found), rtol=1e-6)

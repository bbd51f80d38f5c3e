"""Studies in which features meet, each against the value that it must give."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cohorts import ALONE, EXCHANGES, THREE_ARMS, cohort, overall, run, warned
from helpers import assert_same, of, write_site, write_toml
from scipy import stats
from scipy.special import expit

import flower_tfl as tfl


@EXCHANGES
def test_three_arms_with_a_rare_covariate(exchange):
    """Resamples lose the few patients who have it, or all of their events."""
    frames = [cohort(seed, arms=3) for seed in range(3)]
    frames = [
        one.assign(hiv=(one.index < count) * 1)
        for one, count in zip(frames, (8, 40, 40), strict=True)
    ]
    result = run(frames, covariates=["age", "hiv"], levels=THREE_ARMS, exchange=exchange)
    design = pd.get_dummies(frames[0][["age", "hiv", "a"]], columns=["a"], dtype=float)
    model = sm.Logit(frames[0].y, design).fit(disp=0)
    in_arm = [design.assign(**{f"a_{a}": float(a == arm) for a in range(3)}) for arm in range(3)]
    risks = [model.predict(rows).mean() for rows in in_arm]
    found = overall(result)
    np.testing.assert_allclose(found.treated_mean, risks[1:], atol=0.01)
    assert (found.std_error < 0.08).all() and result.complete


def never_a_control(seed, rows=600):
    """Frail patients get one of the two active arms, and no arm has an effect."""
    random = np.random.default_rng(seed)
    frail = random.random(rows) < 0.2
    a = np.where(frail, random.choice([1, 2], rows, p=[0.85, 0.15]), random.integers(0, 3, rows))
    return cohort(seed, rows).assign(frail=frail * 1, a=a, y=2 * frail + random.normal(size=rows))


NEVER_A_CONTROL = {
    "family": "continuous",
    "covariates": ["age", "frail"],
    "levels": THREE_ARMS,
    "models": {"outcome": "a + age"},
}


@pytest.mark.parametrize("engine", ["batched", "statsmodels"])
def test_a_level_without_controls_gets_the_full_multinomial_fit(engine):
    rows = never_a_control(1)
    x = sm.add_constant(rows[["age", "frail"]])
    scores = sm.MNLogit(rows.a, x).fit(disp=0, maxiter=25, warn_convergence=False).predict(x)
    design = pd.get_dummies(rows[["age", "a"]], columns=["a"], dtype=float)
    g = sm.OLS(rows.y, design).fit()
    means = [
        g.predict(design.assign(**{f"a_{a}": float(a == arm) for a in range(3)})).mean()
        + ((rows.a == arm) * g.resid / scores[arm].clip(lower=0.01)).mean()
        for arm in (1, 2)
    ]
    result = run([rows], engine, **NEVER_A_CONTROL, **ALONE, bootstrap={"replicates": 20})
    np.testing.assert_allclose(overall(result).treated_mean, means, atol=1e-6)


@pytest.mark.slow
def test_the_exchanges_agree_on_the_error_of_a_multinomial_fit():
    frames = [never_a_control(1, 300), never_a_control(2, 1500)]
    keys = {"estimators": ["fed_transport", "fed_ss"], "weights": {"target": 0, "s1": 1}}
    errors = [
        overall(
            run(frames, **NEVER_A_CONTROL, **keys, exchange=one, bootstrap={"replicates": 1500}),
            "fed_transport",
        ).std_error.to_numpy()
        for one in ("replicates", "summary")
    ]
    np.testing.assert_allclose(*errors, rtol=0.06)  # 3 Monte Carlo errors


def missing_together(seed, rows=1500):
    """Who lacks both values is treated more, and fares worse. The treatment has no effect."""
    random = np.random.default_rng(seed)
    gone, (u, v) = random.random(rows) < 0.35, random.normal(size=(2, rows))
    a, y = random.binomial(1, expit(2 * gone - 1)), 2 * gone + random.normal(size=rows)
    u, v = np.where(gone, np.nan, [u, v])
    return pd.DataFrame({"a": a, "y": y, "u": u, "v": v})


INDICATORS = {"family": "continuous", "missing_covariates": "indicator"}


def test_covariates_that_are_missing_together_each_carry_the_indicator():
    frames = [missing_together(seed) for seed in range(3)]
    models = {"outcome": "a + v", "propensity": "v"}
    one, other = (
        run(frames, **INDICATORS, models=models, covariates=order)
        for order in (["u", "v"], ["v", "u"])
    )
    assert_same(one, other, 1e-8)
    assert abs(of(one, "target_only")["a"]) < 3 * of(one, "target_only", "std_error")["a"] < 0.2


def test_a_shared_indicator_predicts_alike_for_a_target_that_lacks_either_value():
    frames = [missing_together(seed) for seed in range(3)]
    frames[0] = frames[0].assign(u=frames[0].u.where(frames[0].index % 4 > 0))
    one, other = (run(frames, **INDICATORS, covariates=order) for order in (["u", "v"], ["v", "u"]))
    assert "fed_transport" in one.sites().used_by[1]
    assert_same(one, other, 1e-8)


@EXCHANGES
def test_rows_of_weight_zero_are_as_good_as_absent(exchange):
    frames = [one.assign(w=(one.age >= 62) * 1) for one in map(cohort, range(3))]
    keys = {"sample_weights": "w", "modifiers": ["age"], "exchange": exchange}
    whole, cut = run(frames, **keys), run([one[one.w > 0] for one in frames], **keys)
    pd.testing.assert_frame_equal(whole.effects(), cut.effects())
    assert list(whole.sites().n) == list(cut.sites().n)
    assert warned(whole, f"Left out {(frames[0].w == 0).sum()} rows with a weight of 0")


def test_a_request_that_drew_rows_of_weight_zero_still_combines(cli, tmp_path, monkeypatch):
    keys = {"outcome": "y", "family": "binary", "treatment": "a", "covariates": ["age"]}
    study = write_toml(tmp_path / "study.toml", keys | {"sample_weights": "w"})
    home, north = (
        write_site(tmp_path, name, cohort(seed).assign(w=np.arange(600) % 3))
        for seed, name in enumerate(["home", "north"])
    )
    with monkeypatch.context() as earlier:
        earlier.setattr("flower_tfl.clients.site.rows_with_weight", lambda _, table: table)
        assert cli("request", study, home, "--out", "request.json").status == 0
    assert cli("respond", "request.json", north, "--out", "reply.json", "--yes").status == 0
    assert (
        cli("combine", "request.json", home, "reply.json", "--out", "o", "--no-report").status == 0
    )
    assert list(tfl.Result.load("o").sites().n) == [600, 400]


@pytest.mark.parametrize("unit", [1, 0.37])
@pytest.mark.parametrize("rows", [300, 301, 302])
def test_weights_give_the_subgroups_and_the_baseline_of_repeated_rows(rows, unit):
    frame = cohort(rows, rows).assign(w=lambda one: np.where(one.age > 66, 6, 1))
    repeated = frame.loc[frame.index.repeat(frame.w)]
    keys = {"modifiers": ["age"], **ALONE}
    weighted = run([frame.assign(w=frame.w * unit)], sample_weights="w", **keys)
    columns = ["subgroup", "estimate"]
    pd.testing.assert_frame_equal(
        weighted.effects()[columns], run([repeated], **keys).effects()[columns]
    )
    assert (
        weighted.effects().subgroup[1] == f"lowest third (up to {repeated.age.quantile(1 / 3):.3g})"
    )
    age, _, men = weighted._findings.diagnostics.baseline[:3]
    np.testing.assert_allclose(age.means, repeated.groupby("a").age.mean())
    np.testing.assert_allclose(men.weighted_shares, repeated.groupby("a").sex.mean())


@pytest.mark.parametrize("clusters", [6, None])
def test_an_interaction_has_one_p_value_and_few_clusters_use_t(clusters, tmp_path):
    frames = [one.assign(ward=one.index % 6) for one in map(cohort, range(3))]
    bootstrap = {"cluster": "ward"} if clusters else {}
    policy = {"count": "rows"}
    result = run(frames, modifiers=["sex"], bootstrap=bootstrap, policy=policy)
    result.save(tmp_path, report=False)
    terms, effects = tfl.Result.load(tmp_path).tidy(), result.effects()
    by_test = effects[effects.modifier == "sex"].groupby("estimator").modifier_p_value.first()
    by_term = terms[terms.term == "a:sex"].set_index("estimator").p_value
    assert len(by_test) == 6
    np.testing.assert_allclose(by_test, by_term[by_test.index])
    reference = stats.t(clusters - 1) if clusters else stats.norm()
    own = terms[terms.estimator == "target_only"]
    np.testing.assert_allclose(own.conf_high - own.estimate, reference.ppf(0.975) * own.std_error)
    np.testing.assert_allclose(own.p_value, 2 * reference.sf(abs(own.estimate / own.std_error)))
    ratios = effects.query("estimator == 'target_only' and scale == 'relative'")
    widths = np.log(ratios.simultaneous_high / ratios.estimate) / ratios.std_error
    assert widths.between(reference.ppf(0.98), reference.ppf(1 - 0.025 / 3)).all()


def test_a_source_is_compared_with_the_target_in_each_arm(tmp_path):
    frames = [cohort(seed, arms=3) for seed in range(3)]
    frames[1] = frames[1].assign(score=lambda one: one.score + 2 * (one.a == 1) - 2 * (one.a == 2))
    result = run(frames, outcome="score", family="continuous", levels=THREE_ARMS)
    opposite, alike = (result.sites().iloc[index] for index in (1, 2))
    for arm, truth in {"1": 2, "2": -2}.items():
        assert opposite[f"difference_low[{arm}]"] < truth < opposite[f"difference_high[{arm}]"]
        assert alike[f"difference_low[{arm}]"] < 0 < alike[f"difference_high[{arm}]"]
        assert warned(result, f"effect of arm '{arm}' at 's1' differs")
    assert abs(opposite.difference) > 1.5 and len(result.warnings) == 2
    assert [axes.get_title() for axes in result.plot_leave_one_out().axes] == ["1", "2"]
    assert [axes.get_title() for axes in result.plot_selection().axes] == ["", "1", "2"]


@pytest.mark.parametrize("outcome", ["y", "visits"])
def test_the_one_step_target_counts_patients_and_not_their_rows(outcome):
    frames = [cohort(1, 24), cohort(2, 300), cohort(3, 300)]
    frames = [one.assign(patient=one.index, visits=one.y * (1 + one.index % 3)) for one in frames]
    keys = {"outcome": outcome, "family": "binary" if outcome == "y" else "count"}
    keys |= {"modifiers": ["sex"], "primary": "fed_adaptive"}
    once = run(frames, **keys, bootstrap={"replicates": 100})
    repeated = [one.loc[one.index.repeat(5)] for one in frames]
    often = run(repeated, **keys, bootstrap={"replicates": 100, "cluster": "patient"})
    assert once._findings.estimates["fed_adaptive"].target_part == "one_step"
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(
            of(often, "fed_adaptive", column), of(once, "fed_adaptive", column), atol=1e-6
        )

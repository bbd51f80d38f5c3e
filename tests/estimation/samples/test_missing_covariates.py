"""Missing covariates by indicators, at sites that differ in what they lack."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, of, row, sites, study, write_site, write_toml

import flower_tfl as tfl
from flower_tfl.clients.holding import ask
from flower_tfl.clients.source import draft_reply
from flower_tfl.results.report.message_text import describe
from flower_tfl.runtime.simulation.given_sites import gather_sites

pytestmark = pytest.mark.filterwarnings("ignore::flower_tfl.TFLWarning")
KEEP = {"missing_covariates": "indicator"}
EXCHANGES = ["replicates", "summary"]


def without(frame, count, *columns):
    return frame.assign(**{name: frame[name].mask(frame.index < count) for name in columns})


def exchange(plan, target, source):
    home, north = gather_sites(plan, [("home", target), ("north", source)], 0, None)
    request = ask(home, plan).request
    return request, draft_reply(north, lambda: request).reply.content


def test_with_nothing_missing_it_changes_no_estimate():
    target, sources = sites()
    for frame in (target, *sources.values()):
        frame["age"] = (frame.age / 10 - 6).round()  # no value may pass for a flag
    one, other = (tfl.simulate(study(**keys), target, sources) for keys in ({}, KEEP))
    for name in ("target_only", "fed_ss", "fed_transport"):
        np.testing.assert_allclose(of(one, name), of(other, name), atol=1e-9)


def test_it_is_a_flag_and_zeros_made_by_hand():
    target, sources = sites()
    target, north = without(target, 60, "age"), without(sources["north"], 90, "age")
    models = {"models": {"tilting": "sex + ckd"}}
    found = tfl.simulate(study(**KEEP, **models), target, {"north": north})
    target, north = (
        one.assign(flag=one.age.isna(), age=one.age.fillna(0)) for one in (target, north)
    )
    plan = study(covariates=["age", "flag", "sex", "ckd", "stage"], **models)
    expected = tfl.simulate(plan, target, {"north": north})
    for name in ("target_only", "fed_ss", "fed_transport"):
        np.testing.assert_allclose(of(found, name), of(expected, name), atol=1e-8)


@pytest.mark.parametrize("count", [0, 2])
def test_an_absent_or_thin_flag_gets_the_coefficient_that_the_mean_implies(count):
    target, sources = sites(family="continuous")
    north = without(sources["north"], count, "age")
    models = {"tilting": "1", "outcome": "a * age + I(age**2)"}
    psi = exchange(study(family="continuous", models=models, **KEEP), target, north)[1]
    psi = dict(
        zip(psi.outcome_coefficients.columns, psi.outcome_coefficients.values[0], strict=True)
    )
    filled = north.assign(square=north.age**2)
    means = filled[["age", "square"]].mean()
    fit = smf.ols("y ~ a * age + square", filled.fillna(means)).fit().params
    assert psi["a:age"] == pytest.approx(fit["a:age"])
    assert psi["a:age[(missing)]"] == pytest.approx(fit["a:age"] * means.age)
    flags = sum(value for name, value in psi.items() if "missing" in name and ":" not in name)
    assert flags == pytest.approx(fit.age * means.age + fit.square * means.square)


def test_tilting_matches_the_mean_among_those_with_a_value():
    target, sources = sites()
    target, north = without(target, 10, "age", "stage"), without(sources["north"], 250, "age")
    request, answer = exchange(study(**KEEP), target, north)
    assert not any("missing" in name for name in request.means.columns)
    before, after = answer.profile.values[:, answer.profile.columns.index("age")]
    assert (before, after) == (round(north.age.mean(), 1), round(target.age.mean(), 1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", EXCHANGES)
@pytest.mark.parametrize("at_target", [0, 1, 100, 298, 300])
def test_what_a_site_lacks_turns_nobody_away(kind, at_target, tmp_path):
    target, sources = sites(count=4)
    target = without(target, at_target, "age", "stage")
    for (name, frame), count in zip(sources.items(), (1, 200, 498, 550), strict=True):
        sources[name] = without(frame, count, "age", "stage", "ckd")
    result = tfl.simulate(study(60, exchange=kind, **KEEP), target, sources)
    table = result.sites().set_index("site")
    assert table.used_by.str.contains("fed_adaptive").all()
    assert table.n_missing_age[["south", "west", "east"]].tolist() == [200, 500, 550]
    assert np.isnan(table.n_missing_age["north"]) and "does not adjust" in table.notes["west"]
    assert "randomised trial" in " ".join(result.summary().split())
    result.save(tmp_path, report=at_target == 298 and kind == "summary")
    assert_same(tfl.Result.load(tmp_path), result)

    # With hardly any noise the truth is found closely, but only by adjusting for the ages known.
    random = np.random.default_rng(0)

    def measured(frame):
        age = (frame.age - frame.age.mean()).fillna(0) if frame.age.count() >= 20 else 0
        effect = frame.a * (0.5 + 0.3 * (frame.sex == "M"))
        return frame.assign(y=random.normal(0.05 * age + effect, 0.01))

    plan = study(family="continuous", exchange=kind, **KEEP)
    result = tfl.simulate(plan, measured(target), {m: measured(x) for m, x in sources.items()})
    for name in ("target_only", "fed_ss", "fed_transport", "fed_adaptive"):
        np.testing.assert_allclose(of(result, name)[["a", "a:sex[M]"]], [0.5, 0.3], atol=0.01)


def test_a_few_values_are_not_used_and_so_cannot_leave():
    target, sources = sites()
    few, none = (without(target, count, "age") for count in (298, 300))
    plan = study(exchange="summary", **KEEP)
    requests = [exchange(plan, one, sources["north"])[0] for one in (few, none)]
    np.testing.assert_allclose(requests[0].means.values, requests[1].means.values, atol=1e-14)
    assert "The target has no mean of age" in describe(requests[0])


def test_a_modifier_is_never_filled_and_the_advice_works(cli, tmp_path):
    target, sources = sites()
    with pytest.raises(tfl.InputError, match="'sex' has 5 missing") as error:
        tfl.simulate(study(**KEEP), without(target, 5, "sex"), sources)
    assert "indicator" not in str(error.value)
    with pytest.raises(tfl.InputError, match='missing_covariates = "indicator"'):
        tfl.simulate(study(), without(target, 5, "age"), sources)
    assert row(tfl.simulate(study(**KEEP), without(target, 5, "age"), sources), "target").n == 300

    site = write_site(tmp_path, "north", without(without(target, 300, "stage"), 40, "age"))
    plan = write_toml(tmp_path / "study.toml", study(**KEEP).model_dump(exclude_none=True))
    for flags in ([], ["--as-target"]):
        ran = cli("check", plan, site, *flags)
        assert ran.status == 0 and "no values of 'stage'" in ran.out and "collinear" not in ran.out

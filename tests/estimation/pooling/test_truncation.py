"""Sources with one or two events decline, so those that answer are not typical."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_sites import PENALISED

import flower_tfl as tfl
from flower_tfl.estimation.pooling.linear_scale import truncated_rates, truncated_risks
from flower_tfl.results.report.prose import methods

DRAWS = 400_000


def answers(count, min_cell):
    return (count == 0) | (count >= min_cell)


@pytest.mark.parametrize(
    ("risk", "rows", "min_cell"), [(0.1, 12, 3), (0.85, 12, 3), (0.4, 7, 3), (0.04, 200, 11)]
)
def test_a_risks_moments_are_those_of_the_sites_that_would_answer(risk, rows, min_cell):
    random = np.random.default_rng(0)
    first, second = random.binomial([[rows // 2], [rows - rows // 2]], risk, (2, DRAWS))
    events = first + second
    contrast = first / (rows // 2) - second / (rows - rows // 2)
    kept = answers(events, min_cell) & answers(rows - events, min_cell)

    truncation = truncated_risks(*np.array([[risk], [rows], [min_cell]], dtype=float))
    assert truncation.shift == pytest.approx(events[kept].mean() / rows - risk, abs=1e-3)
    assert truncation.level_ratio == pytest.approx(events[kept].var() / events.var(), rel=0.02)
    assert truncation.contrast_ratio == pytest.approx(
        contrast[kept].var() / contrast.var(), rel=0.02
    )


@pytest.mark.parametrize("rate", [0.05, 0.3])
def test_so_are_a_rates(rate):
    first, second = np.random.default_rng(0).poisson(6 * rate, (2, DRAWS))
    events = first + second
    kept = answers(events, 3)

    truncation = truncated_rates(*np.array([[rate], [12], [3]], dtype=float))
    assert truncation.shift == pytest.approx(events[kept].mean() / 12 - rate, abs=1e-3)
    assert truncation.level_ratio == pytest.approx(events[kept].var() / events.var(), rel=0.03)
    assert truncation.contrast_ratio == pytest.approx(
        (first - second)[kept].var() / (first - second).var(), rel=0.03
    )


def test_nothing_changes_for_a_site_that_could_not_have_declined():
    risks, rows, min_cell = np.array([[0.3, 0.1, 0.1], [1e6, 12, 12], [3, 1, 0]])
    for truncate in (truncated_risks, truncated_rates):
        truncation = truncate(risks, rows, min_cell)
        assert not truncation.shift.any()
        np.testing.assert_allclose([truncation.level_ratio, truncation.contrast_ratio], 1)


def network(family, mean, count, rows=16):
    """Trials whose numbers of events are evenly spaced quantiles, so that their mean is `mean`."""
    random = np.random.default_rng(0)
    totals = stats.binom(rows, mean) if family == "binary" else stats.poisson(rows * mean)
    sites = {}
    for index, events in enumerate(totals.ppf((np.arange(count) + 0.5) / count)):
        outcome = random.permutation(rows) < events
        columns = {"a": np.arange(rows) % 2, "x": random.normal(size=rows), "y": outcome * 1}
        sites[f"s{index}"] = pd.DataFrame(columns)
    return sites


def run(family, sources, **keys):
    keys = {"outcome": "y", "treatment": "a", "covariates": ["x"], "family": family} | keys
    keys |= {"estimators": ["fed_adaptive"], "target_data": "covariates"}
    target = pd.DataFrame({"x": stats.norm.ppf(np.linspace(0.01, 0.99, 60))})
    return tfl.simulate(tfl.Study(**PENALISED | keys), target, sources)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "mean"), [("binary", 0.16), ("binary", 0.84), ("count", 0.16)])
def test_the_pooled_mean_is_that_of_all_the_sites_and_not_of_those_that_answer(family, mean):
    sources = network(family, mean, 150)
    result = run(family, sources)
    sites = result.sites()[1:]
    among_answers = np.mean([sources[name].y for name in sites.site[sites.n.notna()]])
    overall = result.effects().iloc[0]
    estimate = (overall.control_mean + overall.treated_mean) / 2
    assert abs(among_answers - mean) > 0.04
    assert abs(estimate - mean) < 0.015
    assert "taken as truncated" in methods(result._findings)


def is_warned(result):
    return any("declined because of their outcomes" in text for text in result.warnings)


def test_a_result_warns_of_many_sources_lost_through_their_outcomes_until_they_join_up():
    sources = network("binary", 0.16, 12)
    lost = sum(rows.y.sum() in (1, 2) for rows in sources.values())
    warnings = run("binary", sources).warnings
    assert any(f"{lost} of 12 sources declined because of their outcomes" in w for w in warnings)

    tables = list(sources.values())
    regions = {f"region{index}": pd.concat(tables[index::3]) for index in range(3)}
    assert not is_warned(run("binary", regions))


def test_it_does_not_warn_of_sources_that_were_too_small_whatever_their_outcomes():
    sources = network("binary", 0.5, 3, rows=60)
    sources |= {f"tiny{index}": rows[:4] for index, rows in enumerate(sources.values())}
    result = run("binary", sources)
    assert (result.sites().status == "declined").sum() == 3 and not is_warned(result)

"""Seeded properties: what must not matter."""

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, assert_same, of, row, sites, study
from threadpoolctl import threadpool_limits

import flower_tfl as tfl
from flower_tfl.numerics import arrays, basis, uncertain
from flower_tfl.runtime.simulation import engines

CASES = pytest.mark.parametrize(("seed", "family"), list(enumerate(FAMILIES * 2)))
SELECTION_OFF = {"rule": "none"}


def run(plan, data, change=lambda frame: frame):
    target, sources = data
    return tfl.simulate(
        plan, change(target), {name: change(rows) for name, rows in sources.items()}
    )


@CASES
def test_order_of_sites(seed, family):
    target, sources = sites(seed, family, 3)
    shuffled = {name: sources[name] for name in np.roll(list(sources), 1 + seed % 2)}
    plan = study(family=family)
    assert_same(tfl.simulate(plan, target, sources), tfl.simulate(plan, target, shuffled))


@CASES
def test_order_of_terms(seed, family):
    data, names = sites(seed, family), ["age", "sex", "ckd", "stage"]
    mixed = list(np.random.default_rng(seed).permutation(names))
    one = study(family=family, modifiers=["sex", "age"])
    other = study(
        family=family,
        covariates=mixed,
        modifiers=["age", "sex"],
        models={"structural": "age:a + sex * a + age", "tilting": " + ".join(mixed[::-1])},
    )
    assert_same(run(one, data), run(other, data), 1e-7)


@CASES
@pytest.mark.parametrize(("scale", "offset"), [(1e9, 0), (1e-9, 0), (365.25, 2e6)])
def test_units_of_a_covariate(seed, family, scale, offset):
    data, plan = sites(seed, family), study(family=family)
    rescaled = run(plan, data, lambda frame: frame.assign(age=frame.age * scale + offset))
    assert_same(run(plan, data), rescaled, 1e-7)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_units_of_a_continuous_outcome(scale):
    data, plan = sites(0, "continuous"), study(family="continuous")
    one, other = run(plan, data), run(plan, data, lambda frame: frame.assign(y=frame.y * scale))
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(other.tidy()[column] / scale, one.tidy()[column], atol=1e-7)
    np.testing.assert_allclose(other.sites().p_value, one.sites().p_value, atol=1e-6)


@CASES
def test_order_of_rows(seed, family):
    estimators = ["target_only", "fed_ss_naive", "fed_ss", "fed_bs", "fed_transport"]
    data, plan = (
        sites(seed, family),
        study(family=family, selection=SELECTION_OFF, estimators=estimators),
    )
    shuffled = run(plan, data, lambda frame: frame.sample(frac=1, random_state=seed))
    assert_same(run(plan, data), shuffled, 1e-10, ["estimate"])


@pytest.mark.slow
@CASES
def test_swapping_the_arms_flips_the_effect(seed, family):
    data, plan = sites(seed, family), study(family=family)
    swapped = study(family=family, levels={**plan.levels, "a": [1, 0]})
    one, other = run(plan, data), run(swapped, data)
    for estimator in plan.estimators:
        effects = ["a", "a:sex[M]"]
        np.testing.assert_allclose(
            of(other, estimator)[effects], -of(one, estimator)[effects], atol=1e-7
        )
    absolute = [result.effects().query("scale == 'absolute'") for result in (one, other)]
    np.testing.assert_allclose(absolute[0].conf_low, -absolute[1].conf_high, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_effects_do_not_depend_on_how_modifiers_are_coded(family):
    data, modifiers = sites(0, family, 3), ["age", "stage"]
    one = run(study(60, family=family, modifiers=modifiers), data)
    levels = {"sex": ["M", "F"], "stage": ["III", "I", "II"]}
    recoded = study(60, family=family, modifiers=modifiers, levels=levels)
    other = run(recoded, data, lambda frame: frame.assign(age=frame.age - 65))
    tables = [
        result.effects()
        .assign(subgroup=lambda table: table.subgroup.str.split(" \\(").str[0])
        .set_index(["estimator", "modifier", "subgroup", "scale"])
        .sort_index()
        for result in (one, other)
    ]
    assert "fed_adaptive" in tables[0].index
    pd.testing.assert_frame_equal(*tables, atol=1e-6, rtol=1e-6)


def test_redundant_and_constant_columns_change_nothing():
    data, plan = sites(), study()
    more = study(covariates=["months", *plan.covariates, "one", "no_ckd"])
    padded = run(
        more, data, lambda frame: frame.assign(months=12 * frame.age, one=7.0, no_ckd=1 - frame.ckd)
    )
    assert_same(run(plan, data), padded, 1e-7)


def test_a_sites_draws_depend_on_the_seed_and_its_name_alone():
    (target, sources), plan = sites(count=3), study(estimators=["fed_ss", "fed_bs"])
    everyone = tfl.simulate(plan, target, sources)
    alone = tfl.simulate(study(estimators=["fed_bs"]), target, {"south": sources["south"]})
    assert row(alone, "south").p_value == pytest.approx(row(everyone, "south").p_value, abs=1e-6)
    reseeded = tfl.simulate(plan, target, sources, seed=1)
    assert (of(reseeded, "fed_ss") == of(everyone, "fed_ss")).all()
    assert (of(reseeded, "fed_ss", "std_error") != of(everyone, "fed_ss", "std_error")).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["resample", "bayesian"])
def test_block_size_and_threads(monkeypatch, scheme):
    data, plan = sites(), study(modifiers=["age"], bootstrap={"replicates": 41, "scheme": scheme})
    whole = run(plan, data)
    monkeypatch.setattr(engines, "_threads_pay", lambda *_: True)
    with threadpool_limits(2):
        assert_same(whole, run(plan, data))
    monkeypatch.setattr(engines, "_threads_pay", lambda *_: False)
    monkeypatch.setattr(uncertain, "BLOCK_CELLS", 12_000)
    monkeypatch.setattr(arrays, "CHUNK_ROWS", 97)
    monkeypatch.setattr(arrays, "TILE_CELLS", 500)
    monkeypatch.setattr(basis, "PAIR_CELLS", 100)
    monkeypatch.setattr(arrays, "THREADED_ROWS", 0)
    monkeypatch.setattr(arrays, "THREADED_CELLS", 0)
    cut_up = run(plan, data)
    assert_same(whole, cut_up, 1e-8)
    with threadpool_limits(2):
        assert_same(cut_up, run(plan, data))


def test_merging_identical_rows(monkeypatch):
    data, plan = sites(), study(covariates=["sex", "ckd", "stage"])
    merged = run(plan, data)
    monkeypatch.setattr("flower_tfl.estimation.samples.sample.merge_rows", lambda *_: None)
    apart = run(plan, data)
    assert_same(merged, apart, 1e-7)
    pd.testing.assert_frame_equal(merged.sites(), apart.sites(), atol=1e-5)

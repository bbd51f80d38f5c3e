"""Data that broke comparable tools: each must give a right answer or a clear reason."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import FAMILIES, OPEN, assert_same, of, patients, row, sites, study
from scipy.optimize import linprog
from scipy.special import expit

import flower_tfl as tfl
from flower_tfl import scenarios


def with_north(change, plan=None, **options):
    target, sources = sites()
    sources["north"] = change(sources["north"])
    return tfl.simulate(plan or study(), target, sources, **options)


@pytest.mark.parametrize(
    ("change", "code", "words"),
    [
        (lambda f: f.assign(age=np.linspace(20, 50, len(f))), "no_overlap", "'age'"),
        (lambda f: f.assign(ckd=0), "no_overlap", "'ckd'"),
        (lambda f: f[f.stage != "I"], "no_overlap", "'stage[I]'"),
        (lambda f: f[f.stage != "II"], "no_overlap", "'stage[II]'"),
        (lambda f: f.assign(ckd=(f.sex == "M").astype(int)), "no_overlap", "'ckd'"),
        (lambda f: f.assign(a=(f.age > 65).astype(int)), "propensity_separation", "'age'"),
        (lambda f: f.assign(a=1), "one_arm", "'a'"),
        (lambda f: f.assign(y=0), "constant_outcome", "'y'"),
        (lambda f: f[:1], "too_few_rows", "rows"),
        (lambda f: f[:20], "too_few_rows", "rows"),
        (lambda f: f.assign(a=(f.index < 2).astype(int)), "small_arm_or_outcome", "'a[1]'"),
    ],
)
def test_a_source_declines_with_its_reason_and_the_study_goes_on(change, code, words):
    result = with_north(change)
    north = row(result, "north")
    assert (north.status, north.reason_code, north.used_by) == ("declined", code, "")
    assert words in north.reason
    target, sources = sites()
    assert_same(result, tfl.simulate(study(), target, {"south": sources["south"]}))


def test_too_few_answers_is_an_error_that_gives_the_reasons():
    with pytest.raises(
        tfl.AnalysisError, match=r"needs 2 \(min_sources\).\n  north: declined. It cannot be tilted"
    ):
        with_north(lambda f: f.assign(ckd=0), study(min_sources=2))


def test_a_level_that_the_target_lacks_gets_no_weight():
    target, sources = sites()
    for level in ("I", "III"):
        own = target[target.stage != level]
        plan = study(
            models={"propensity": "1"}, estimators=["fed_ss", "fed_transport"], weights="equal"
        )
        result = tfl.simulate(plan, own, sources)
        assert list(result.sites().used_by) == ["fed_ss, fed_transport"] * 3
        # The rows of that level can hold any outcome.
        altered = {
            name: f.assign(y=f.y.where(f.stage != level, 1 - f.y)) for name, f in sources.items()
        }
        assert_same(result, tfl.simulate(plan, own, altered), 1e-7)


def test_partial_separation_is_a_positivity_warning():
    result = with_north(
        lambda f: f.assign(ckd=(f.index < 12).astype(int), a=np.where(f.index < 12, 1, f.a)),
        study(models={"tilting": "age"}),
    )
    assert row(result, "north").status == "selected"
    assert any(
        "'north': Quasi-complete separation" in text
        and "propensity model, chiefly by 'ckd'" in text
        for text in result.warnings
    )


def test_a_modifiers_level_must_be_at_the_target_if_only_in_one_arm():
    target, sources = sites()
    target.loc[target.stage == "III", "a"] = 1
    result = tfl.simulate(study(modifiers=["stage"]), target, sources)
    assert set(result.tidy().estimator) == {"fed_transport", "fed_adaptive"}
    assert any("in 'a[0]:stage[III]'" in text for text in result.warnings)
    with pytest.raises(tfl.InputError, match="no patients with stage = III"):
        tfl.simulate(study(modifiers=["stage"]), target[target.stage != "III"], sources)


def test_a_source_without_a_cell_serves_the_papers_estimators_alone():
    result = with_north(
        lambda f: f.assign(a=np.where(f.sex == "M", 1, f.a)), study(selection={"rule": "none"})
    )
    north = row(result, "north")
    assert north.used_by == "fed_ss_naive, fed_ss, fed_bs" and "'a[0]:sex[M]'" in north.notes


def test_an_untilted_level_that_a_source_lacks_keeps_its_outcome_model_out():
    plan = study(models={"tilting": "age + sex"}, selection={"rule": "none"})
    north = row(with_north(lambda f: f[f.stage != "I"], plan), "north")
    assert north.used_by == "fed_ss_naive, fed_ss, fed_bs" and "do not determine" in north.notes


def test_a_redundant_structural_term_is_an_error():
    target, sources = sites()
    twice = lambda frame: frame.assign(months=12 * frame.age)  # noqa: E731
    with pytest.raises(tfl.InputError, match="'months', 'a:months' is constant or collinear"):
        tfl.simulate(
            study(modifiers=["age", "months"]), twice(target), {"north": twice(sources["north"])}
        )


def test_one_bound_on_scores_for_any_number_of_replicates():
    def extreme(seed):
        random = np.random.default_rng(seed)
        x = random.normal(size=2000)
        a = random.random(2000) < expit(4 * x)
        return pd.DataFrame({"x": x, "a": a, "y": random.normal(a + x)})

    plain = {
        "family": "continuous",
        "covariates": ["x"],
        "modifiers": [],
        "levels": {},
        "estimators": ["fed_ss"],
    }
    few, many, unbounded = (
        tfl.simulate(
            study(count, **plain, clip=clip), extreme(0), {"north": extreme(1)}, policy=OPEN
        )
        for count, clip in ((200, 0.05), (500, 0.05), (200, 0))
    )
    assert list(of(few, "fed_ss")) == list(of(many, "fed_ss")) != list(of(unbounded, "fed_ss"))
    assert (few.sites().share_clipped > 0).all() and (unbounded.sites().share_clipped == 0).all()
    assert any("Poor overlap" in text for text in few.warnings)


def rare_events(treated_events, **bootstrap):
    target, sources = sites()
    target.loc[target.index[target.a == 1], "y"] = (
        np.arange(target.a.sum()) < treated_events
    ).astype(int)
    plan = study(
        modifiers=[],
        models={"outcome": "a", "propensity": "1"},
        bootstrap={"replicates": 400} | bootstrap,
    )
    return tfl.simulate(plan, target, sources)


def test_replicates_without_events_are_masked_and_counted():
    result = rare_events(3)
    failed = result._findings.estimates["target_only"].failed_replicates
    assert 8 <= failed <= 35  # about e⁻³ of 400
    assert of(result, "target_only", "std_error")["a"] < 1 and any(
        "Sparse events" in w for w in result.warnings
    )
    assert (
        rare_events(3, scheme="bayesian")._findings.estimates["target_only"].failed_replicates == 0
    )
    assert any(
        "replicates failed" in text and "bayesian" in text for text in rare_events(1).warnings
    )


def test_without_target_only_the_other_estimators_still_answer():
    result = rare_events(0)
    assert set(result.tidy().estimator) == {"fed_transport", "fed_adaptive"} and not result.complete
    assert any(text.startswith("No estimate from target_only") for text in result.warnings)
    assert any("compared their augmentation term" in text for text in result.warnings)
    assert result.tidy().notna().all().all()


def test_over_half_the_replicates_lost_leaves_no_interval():
    target, sources = sites()
    target["y"] = 0
    for _, cell in target.groupby(["a", "sex"]):
        target.loc[cell.index[0], "y"] = 1
    result = tfl.simulate(
        study(60, models={"outcome": "a * sex", "propensity": "1"}), target, sources
    )
    assert (
        of(result, "target_only").notna().all()
        and of(result, "target_only", "std_error").isna().all()
    )
    assert any("so there is no interval" in text for text in result.warnings)
    assert (
        "no interval" in result.summary() and of(result, "fed_adaptive", "std_error").notna().all()
    )


@pytest.mark.parametrize(
    ("coding", "levels"),
    [
        (("placebo", "drug"), ["placebo", "drug"]),
        ((1, 2), [1, 2]),
        ((False, True), None),
        ((0.0, 1.0), None),
    ],
)
def test_codings_of_the_treatment(coding, levels):
    target, sources = sites(count=1)
    coded = [
        frame.assign(a=[coding[arm] for arm in frame.a]) for frame in (target, sources["north"])
    ]
    plan = study(levels=study().levels | ({"a": levels} if levels else {}))
    result = tfl.simulate(plan, coded[0], {"north": coded[1]})
    assert_same(result, tfl.simulate(study(), target, sources))
    assert "Effect of a ({1} against {0})".format(*(levels or (0, 1))) in result.summary()


@pytest.mark.parametrize(
    ("change", "family", "words"),
    [
        (
            lambda f: f.assign(a=f.a + 1),
            "binary",
            r"column 'a' holds '2', not 0 or 1.*\[levels\].*control arm first",
        ),
        (
            lambda f: f.assign(a=np.where(f.a, "drug", "placebo")),
            "binary",
            r"column 'a' holds .*\[levels\]",
        ),
        (lambda f: f.assign(y=f.y + 1), "binary", "column 'y' holds '2'.*no event first"),
        (lambda f: f.assign(y=f.y - 1), "count", "'-1', which is no count"),
        (lambda f: f.assign(y=f.y + 0.5), "count", "no count"),
        (
            lambda f: f.assign(age=f.age.mask(f.index == 3, np.inf)),
            "binary",
            r"'inf'.*\(1 row, first at row 4\)",
        ),
        (
            lambda f: f.assign(sex=["f", "M ", "U", *f.sex[3:]]),
            "binary",
            r"holds 'U', not among its levels.*1 row",
        ),
        (
            lambda f: f.assign(ckd=np.where(f.ckd, "yes", "no")),
            "binary",
            r"column 'ckd'.*categorical column under \[levels\]",
        ),
        (
            lambda f: f.assign(age=pd.Timedelta(days=3, hours=2)),
            "binary",
            "column 'age' holds durations",
        ),
        (lambda f: f.drop(columns="age"), "binary", "no column 'age'"),
        (lambda f: f.to_numpy(), "binary", "got a ndarray"),
    ],
)
def test_data_that_do_not_fit_are_an_error_before_the_round(change, family, words):
    with pytest.raises(tfl.InputError, match=f"site 'north'.*{words}"):
        with_north(change, study(family=family))


def test_a_transform_outside_its_domain():
    with pytest.raises(tfl.InputError, match=r"'0', for which log\(ckd\) has no usable value"):
        tfl.simulate(study(models={"tilting": "log(ckd)"}), *sites())


def test_incomplete_rows_never_vanish_unnoticed():
    target, sources = sites()
    gappy = target.assign(
        ckd=target.ckd.where(target.index >= 20),
        y=target.y.mask(target.index.isin(range(14, 30))),
        unused=np.nan,
    )
    models = {"outcome": "a * sex + age", "tilting": "age"}
    with pytest.raises(
        tfl.InputError, match=r"(?s)'y' has 16 missing values.*'ckd' has 20 missing values"
    ):
        tfl.simulate(study(models=models), gappy, sources)
    with pytest.warns(tfl.TFLWarning, match="Dropped 30 of 300 rows"):
        dropped = tfl.simulate(study(100, models=models, missing="drop"), gappy, sources)
    assert_same(dropped, tfl.simulate(study(100, models=models), target[30:], sources))
    assert row(dropped, "target").n_dropped == 30


def test_few_clusters():
    target, sources = sites()
    wards = lambda frame, count: frame.assign(ward=np.arange(len(frame)) % count)  # noqa: E731
    plan = study(bootstrap={"replicates": 30, "cluster": "ward"})
    result = tfl.simulate(
        plan,
        wards(target, 40),
        {"north": wards(sources["north"], 4), "south": wards(sources["south"], 29)},
    )
    assert row(result, "north").reason_code == "few_clusters"
    assert any("Fewer than 30 clusters at 'south'" in text for text in result.warnings)
    with pytest.raises(tfl.InputError, match=r"cannot be the target\. Fewer than 5 clusters"):
        tfl.simulate(plan, wards(target, 1), {"south": wards(sources["south"], 29)})


def test_means_that_are_each_in_range_can_be_out_of_reach_together():
    def no_old_men(frame):
        return frame[(frame.sex == "F") | (frame.age < 55)].query("age < 63")

    target, sources = sites()
    ages = no_old_men(sources["north"]).age
    assert ages.min() < target.age.mean() < ages.max()
    north = row(with_north(no_old_men), "north")
    assert north.status == "declined" and "no weighting of its patients" in north.reason
    assert "'age'" in north.reason and "outside" not in north.reason


def test_sparse_states_are_named_and_both_remedies_work():
    draw = scenarios.hip_fracture(0)
    keys = draw.study.model_dump() | {"bootstrap": {"replicates": 40}, "min_sources": 0}
    declined = (
        tfl.simulate(tfl.Study(**keys), draw.target, draw.sources)
        .sites()
        .query("status == 'declined'")
    )
    assert len(declined) >= 4
    assert all(
        "'state[S" in text and "merge those levels" in text.lower() and "models.tilting" in text
        for text in declined.reason
    )

    others = " + ".join(name for name in draw.study.covariates if name != "state")
    untilted = tfl.simulate(
        tfl.Study(**keys | {"models": {"tilting": others}}), draw.target, draw.sources
    )
    regions = lambda frame: frame.assign(state=frame.state.str[1:].astype(int) % 4)  # noqa: E731
    plan = tfl.Study(**keys | {"levels": keys["levels"] | {"state": [0, 1, 2, 3]}})
    merged = tfl.simulate(
        plan, regions(draw.target), {year: regions(f) for year, f in draw.sources.items()}
    )
    for result in (untilted, merged):
        assert "declined" not in set(result.sites().status)
        assert len(of(result, "fed_bs", "std_error").dropna()) == 6


def separable_share(frame):
    """The most rows that a plane can put strictly on their own arm's side, with none astray."""
    x = pd.get_dummies(frame[["age", "sex", "ckd", "stage"]]).to_numpy(float)
    signed = x / np.abs(x).max(axis=0).clip(1) * (2 * frame[["a"]].to_numpy() - 1)
    rows, width = signed.shape
    best = linprog(
        [0] * width + [-1] * rows,
        np.hstack([-signed, np.eye(rows)]),
        np.zeros(rows),
        bounds=[(None, None)] * width + [(0, 1)] * rows,
    )
    return -best.fun / rows


def is_true_of(target, plan, policy, complaint):
    """Whether the cause that an error gives is in the target's data. An unknown cause is not."""
    if cell := re.search(r"has no (patients|controls|treated).* with (\w+) = (\w+),", complaint):
        who, column, level = cell.groups()
        arms = {"patients": [0, 1], "controls": [0], "treated": [1]}[who]
        return column in plan.modifiers and level not in set(target[column][target.a.isin(arms)])
    if "constant or collinear" in complaint or "An arm has no patients" in complaint:
        x = pd.get_dummies(target[list(plan.modifiers)], drop_first=True).assign(one=1)
        return any(
            np.linalg.matrix_rank(arm) < x.shape[1] for _, arm in x.astype(float).groupby(target.a)
        )
    parameters = len(plan.model("tilting").names)
    causes = {
        "Too few rows": lambda: policy is None and len(target) < 3 * parameters,
        "'y' is the same for every patient": lambda: target.y.nunique() == 1,
        "arm 'a[0]' has an event": lambda: not target.y[target.a == 0].any(),
        "arm 'a[1]' has an event": lambda: not target.y[target.a == 1].any(),
        "in the same arm": lambda: target.a.nunique() == 1,
        "separates the arms completely": lambda: separable_share(target) > 0.9,
    }
    return any(words in complaint and holds() for words, holds in causes.items())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_awkward_random_studies_end_in_an_explained_result_or_a_clear_error(seed, tmp_path):
    random = np.random.default_rng(seed)
    family = FAMILIES[seed % 3]

    def awkward():
        frame = patients(
            random.integers(2**32), random.choice([5, 30, 60, 150]), family, random.normal(0, 0.7)
        )
        for trouble in random.choice(12, 2):
            rare = random.random(len(frame)) < 0.08
            frame = frame.assign(
                **{
                    0: {"a": rare.astype(int)},
                    1: {"y": frame.y * rare},
                    2: {"ckd": rare.astype(int)},
                    3: {"age": np.exp(frame.age.rank(pct=True) * 15)},
                    4: {"stage": np.where(rare, "III", "I")},
                    5: {"y": frame.y * (frame.sex == "F")},
                    6: {"age": frame.age.round(-1)},
                    7: {"y": frame.y * (1 if family == "binary" else 10**6)},
                }.get(trouble, {})
            )
        return frame

    plan = study(
        12,
        family=family,
        modifiers=[[], ["sex"], ["age"], ["stage", "age"]][random.integers(4)],
        min_sources=0,
        selection={"rule": random.choice(["joint", "each", "none"])},
        bootstrap={
            "replicates": int(random.choice([2, 12])),
            "scheme": random.choice(["resample", "bayesian"]),
        },
    )
    policy = OPEN | {"max_parameter_share": 9} if seed % 2 else None
    target = awkward()
    try:
        result = tfl.simulate(plan, target, {name: awkward() for name in "pqr"}, policy=policy)
    except tfl.TFLError as error:
        assert "'target'" in str(error) and is_true_of(target, plan, policy, str(error))
        return
    table = result.tidy()
    assert np.isfinite(table.estimate).all() and result.sites().reason.str.len().min() > 10
    assert table.std_error.notna().all() or any("no interval" in text for text in result.warnings)
    assert table.estimator.nunique() == 6 or any("No estimate" in text for text in result.warnings)
    result.save(tmp_path, report=False)
    assert tfl.Result.load(tmp_path).summary() == result.summary()

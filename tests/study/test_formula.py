import formulaic
import numpy as np
import pytest
from helpers import keys, patients, study
from hypothesis import given, settings
from hypothesis import strategies as st

import flower_tfl as tfl
from flower_tfl.data.inspection import load_table

FRAME = patients(0)


def design(formula):
    plan = study(models={"outcome": formula})
    table, model = load_table(plan, FRAME, "t"), plan.model("outcome")
    return model.names, model.matrix(table.columns, table.rows).T


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("1", None),
        ("a * (sex + stage + age)", None),
        ("a * sex * stage - a:sex:stage", None),
        ("stage + a:stage", None),
        ("(age + ckd):(sex + a) + sex", None),
        ("age + I(age**2) + I(age^3)", "age + I(age**2) + I(age**3)"),
        (
            "log(age + 1) + sqrt(age) + I((age - 60) / 10):a",
            "log(age + 1) + np.sqrt(age) + I((age - 60) / 10):a",
        ),
        ("bs(age, knots=[50, 65], lower_bound=0, upper_bound=110)", None),
        ("a * bs(age, knots=[60], degree=1, lower_bound=0, upper_bound=110)", None),
        (
            "rcs(age, knots=[45, 55, 65, 75])",
            "0 + cr(age, knots=[55, 65], lower_bound=45, upper_bound=75)",
        ),
    ],
)
def test_designs_span_what_formulaic_gives(ours, theirs):
    matrices = [design(ours)[1], np.asarray(formulaic.model_matrix(theirs or ours, FRAME), float)]
    projections = [
        (scaled := one / np.abs(one).max(axis=0)) @ np.linalg.pinv(scaled, 1e-11)
        for one in matrices
    ]
    np.testing.assert_allclose(*projections, atol=1e-7)


def test_terms_are_named_with_the_treatment_first():
    names, _ = design("stage * a + `sex`:a + sex + log(age) + I((age - 65) / 10)")
    assert names == (
        *("Intercept", "a", "stage[II]", "stage[III]", "sex[M]", "log(age)", "I((age - 65)/10)"),
        *("a:stage[II]", "a:stage[III]", "a:sex[M]"),
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("__import__('os').system('true')", "not allowed"),
        ("np.log(age)", "only functions"),
        ("log(open('x'))", "not allowed"),
        ("{age + 1}", "unexpected '{'"),
        ("I(age.__class__)", "not among the covariates"),
        ("I(age[0])", "expected"),
        ("center(age)", "learn its constants"),
        ("scale(age)", "learn its constants"),
        ("bs(age, df=4)", "never learnt"),
        ("bs(age, knots=[50])", "lacks lower_bound"),
        ("rcs(age, knots=[70, 50, 60])", "rising"),
        ("C(stage)", r"\[levels\]"),
        ("age**2", r"I\(x\*\*2\)"),
        ("I(age * ckd)", "a:b"),
        ("I(age**99)", "between"),
        ("y ~ age", "right-hand side"),
        ("age - 1", "intercept"),
        ("0 + age", "intercept"),
        ("log(stage)", "categorical"),
        ("y + age", "cannot be in"),
        ("agee", "Did you mean 'age'"),
        ("age +", "stops short"),
        ("", "stops short"),
        ("(" * 5000 + "age" + ")" * 4000, "limit of 12 deep"),
        ("age + " * 2000 + "age", "limit is 10,000"),
        ("*".join(f"v{i}" for i in range(30)), "limit of 4 factors"),
        ("*".join(["(" + "+".join(f"v{i}" for i in range(200)) + ")"] * 4), "limit of 300 terms"),
    ],
    ids=lambda value: value[:25],
)
def test_refusals(formula, words):
    with pytest.raises(tfl.TFLError, match=f"models.outcome.*{words}"):
        study(models={"outcome": formula})


def test_levels_cannot_expand_a_short_formula_without_bound():
    names = list("pqrs")
    levels = {name: list(range(300)) for name in names}
    with pytest.raises(tfl.TFLError, match=r"8,100,000,001 design columns, and the limit is 300"):
        study(covariates=names, modifiers=[], levels=levels, models={"propensity": "p:q:r:s"})


PIECES = [
    *"+-*:()[],=`^~/ .\\'\0\n",
    "**",
    "age",
    "a",
    "stage",
    "log(",
    "I(",
    "sqrt(",
    "rcs(",
    "bs(",
]
PIECES += [
    "knots=[1, 2, 3]",
    "degree=",
    "lower_bound=0",
    "upper_bound=200",
    "1",
    "0",
    "2.5",
    "1e999",
    "é",
    "²",
]


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join) | st.text(max_size=30))
def test_any_formula_gives_a_design_or_a_clear_error(formula):
    try:
        names, matrix = design(formula)
    except tfl.TFLError:
        return
    assert matrix.shape == (len(FRAME), len(names)) and np.isfinite(matrix).all()


JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.sampled_from(["age", "a"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["sex", "rule", "outcome", "cluster", "x"]), inner, max_size=2
        )
    ),
    max_leaves=5,
)


@settings(max_examples=800, derandomize=True, deadline=None, database=None)
@given(st.sampled_from([*tfl.Study.model_fields, "self", "other"]), JUNK)
def test_any_value_of_any_key_gives_a_study_or_a_clear_error(key, value):
    try:
        plan = tfl.Study(**keys() | {key: value})
    except tfl.TFLError:
        return
    assert tfl.Study(**plan.model_dump(mode="json")).fingerprint == plan.fingerprint

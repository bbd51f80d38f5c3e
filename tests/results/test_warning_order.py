"""The terminal repeats only the first two warnings, so every one needs its rank."""

import pandas as pd
from cohorts import SURVIVAL, cohort, followed, run

from flower_tfl.results.report.advice import CAUTIONS
from flower_tfl.results.report.notice_texts import RANKS, TEXTS

ABOUT_A_SITE = """is_target never_tested answered_privately always_kept untestable no_test
    target_not_estimable used_anyway passed rejected not_borrowed kept_by_bonferroni only_tilted
    weight_zero few_dropped few_clipped partial_answer said refused outcome_model_policy
    outcome_model_cells outcome_model_dominance outcome_model_unidentified outcome_model_unstable"""
WITHIN_A_WARNING = """effective_counts
    no_own_estimate no_outcome_model not_selected has_no_weight
    target_could_fit nothing_to_borrow unseen_everywhere no_own_fit ratio_unbounded without_events
    undetermined no_solution noise_out_of_range estimator_failed fewer_modifiers try_difference
    fed_adaptive_answers fed_transport_answers try_bayesian try_populations try_overlap
    make_it_primary sources_could_count try_own_link own_link_needs_sources try_risk
    try_no_modifiers near_the_bound"""
AROUND_A_WARNING = "at_source at_sources at_target"


def test_every_code_that_can_be_a_warning_has_a_rank():
    no_warnings = {*ABOUT_A_SITE.split(), *WITHIN_A_WARNING.split(), *AROUND_A_WARNING.split()}
    assert set(RANKS) - {"data"} == {*TEXTS, *CAUTIONS} - no_warnings


def position(result, words):
    return next(index for index, text in enumerate(result.warnings) if words in text)


def test_a_source_that_separates_comes_before_one_that_declined():
    separated = cohort(1).assign(a=lambda rows: rows.a.mask(rows.sex == 1, 1))
    result = run([cohort(0, 50), separated, cohort(2), cohort(3, 4)])
    assert position(result, "separation") < position(result, "Sparse events")
    assert position(result, "separation") < position(result, "declined")


def test_heavy_censoring_comes_before_a_source_that_declined():
    rows = followed(1, 3000)
    is_lost = (rows.days > 360) & (rows.index % 30 > 0)
    censored = pd.concat([rows[~is_lost], rows[is_lost].assign(days=360, y=0)])
    result = run([followed(0, 60), censored, followed(2), followed(3, 4)], **SURVIVAL)
    assert position(result, "so many patients are censored") < position(result, "Sparse events")
    assert position(result, "so many patients are censored") < position(result, "declined")

"""Whole studies drawn at random. benchmarks/random_study_properties.py draws thousands."""

import pytest
from properties import check
from random_studies import HARD


@pytest.mark.slow
@pytest.mark.parametrize("seed", HARD)
def test_studies_that_the_long_form_found_hard(seed):
    assert "result" in check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 48, 16))
def test_every_study_ends_well_and_keeps_its_invariances(first):
    """Sixteen draws, and then more until every kind of comparison has been made."""
    lacking = {"result", "order and units", "engines", "repeated rows"}
    for count, seed in enumerate(range(first, first + 48), 1):
        lacking -= set(check(seed, audit="engines" in lacking))
        if count >= 16 and not lacking:
            break
    assert not lacking


@pytest.mark.slow
def test_private_studies_end_well():
    assert "private" in [made for seed in range(6, 70, 7) for made in check(seed)]

"""Whole studies drawn at random. benchmarks/random_study_properties.py draws thousands."""

import pytest
from properties import check


@pytest.mark.slow
@pytest.mark.parametrize("seed", [40, 140, 336, 438, 784, 1081, 3690])
def test_studies_that_the_long_form_found_hard(seed):
    assert "result" in check(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 48, 16))
def test_every_study_ends_well_and_keeps_its_invariances(first):
    made = set()
    for seed in range(first, first + 16):
        made.update(check(seed, audit="engines" not in made))
    assert made - {"private"} == {"result", "order and units", "engines", "repeated rows"}


@pytest.mark.slow
def test_private_studies_end_well():
    assert "private" in [made for seed in range(6, 70, 7) for made in check(seed)]

"""A new estimator or pipeline that is only half added must fail at once."""

from dataclasses import replace
from typing import get_args

import pytest

from flower_tfl.cli import check
from flower_tfl.estimation import pipelines
from flower_tfl.protocol import codec, messages
from flower_tfl.results.report import approval, message_text, site_views
from flower_tfl.round import source
from flower_tfl.study.estimator_table import PIPELINES, RECIPES, PipelineName


def test_every_table_of_the_pipelines_has_them_all():
    names = set(get_args(PipelineName))
    assert {pipeline.name for pipeline in PIPELINES.values()} == names
    for table in (
        pipelines.TARGET_ENDS,
        messages._MATRICES,
        codec._CHECKS_BY_PIPELINE,
        check._STEPS,
        approval._FORECASTS,
        message_text._REQUEST_WORDS,
        site_views._SITE_COLUMNS,
    ):
        assert set(table) == names
    assert set(pipelines.SOURCE_ENDS) == set(source._PREPARATIONS) == names - {"private"}


def test_a_recipe_that_would_be_solved_as_another_is_refused():
    with pytest.raises(NotImplementedError, match="sources='selected' and tilts=False"):
        replace(RECIPES["fed_bs"], tilts=False)

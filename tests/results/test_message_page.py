"""A summary message, shown whole."""

import json
import re
from pathlib import Path

import pandas as pd
from helpers import numbers_in, write_consortium


def test_every_number_is_shown_and_foretold(cli, tmp_path):
    plan, own = write_consortium(tmp_path, count=1, exchange="summary")
    cli("request", plan, own["home"], "--out", "request.json")
    arguments = ("--out", "reply.json", "--yes", "--page", "own.html")
    responded = cli("respond", "request.json", own["north"], *arguments).out
    inspected = cli("inspect", "reply.json", "--page", "theirs.html").out
    answer = json.loads(Path("reply.json").read_text())["answer"]
    rules = answer.pop("guards")
    for text in (
        responded,
        inspected,
        Path("own.html").read_text(),
        Path("theirs.html").read_text(),
    ):
        shown = set(re.split(r"[\s<>]+", text))
        assert {f"{value:.4g}" for value in numbers_in(answer)} <= shown
        assert {"min_cell", "max_dominance", "influence", "min_effective_n"} <= shown
    frame = pd.read_csv("north/data.csv")
    fewest = pd.crosstab(frame.a, frame.sex).min().min()
    assert re.search(rf"a:sex\[M\] +{fewest} ", responded) and fewest not in rules["fewest"]
    assert re.search(r"a:sex\[M\] +at least 30 ", inspected)
    foretold = f"{len(numbers_in(answer)) + 3} numbers, by the exchange 'summary'"
    assert foretold in cli("check", plan).out and foretold in cli("check", plan, own["north"]).out

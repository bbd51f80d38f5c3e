"""The catalogue of messages, against the code that raises them and the manual that lists them."""

import ast
import re
from collections import defaultdict
from pathlib import Path
from string import Formatter

import pytest

import flower_tfl
from flower_tfl.protocol.reasons import (
    CATALOGUE,
    CAUTIONS,
    NOTICES,
    REASONS,
    REFUSALS,
    SEVERITIES,
    STAND_INS,
)
from flower_tfl.results.report.advice import ADVICE

PACKAGE = Path(flower_tfl.__file__).parent
RAISE_A_REASON = ("reason", "Reason", "told_as", "Problem")


def codes_in(node, assigned):
    """The strings that an expression can be. One that is only passed on from elsewhere has none."""
    match node:
        case ast.Constant(value=str(code)):
            return {code}
        case ast.IfExp():
            choices = [node.body, node.orelse]
        case ast.Dict():
            choices = node.values
        case ast.Subscript() | ast.Attribute(attr="items" | "values" | "get"):
            choices = [node.value]
        case ast.Call():
            choices = [node.func]
        case ast.Name():
            choices = assigned.get(node.id, [])
            assigned = assigned | {node.id: []}
        case ast.JoinedStr() | ast.BinOp():
            pytest.fail(f"Spell out the code {ast.unparse(node)}, so that a search finds it.")
        case _:
            choices = []
    return {code for choice in choices for code in codes_in(choice, assigned)}


def assignments(statements):
    """What each name is set to, or runs over."""
    assigned = defaultdict(list)
    for node in statements:
        if isinstance(node, ast.Assign):
            targets, value = node.targets, node.value
        elif isinstance(node, ast.AnnAssign):
            targets, value = [node.target], node.value
        elif isinstance(node, ast.For | ast.comprehension):
            targets, value = [node.target], node.iter
        else:
            continue
        for name in (part for target in targets for part in ast.walk(target)):
            if isinstance(name, ast.Name):
                assigned[name.id].append(value)
    return dict(assigned)


def calls_in(source):
    """Each call that raises a message, as its function's name, its code and its keywords."""
    module = ast.parse(source)
    for statement in module.body:
        assigned = assignments(module.body) | assignments(ast.walk(statement))
        for call in ast.walk(statement):
            if isinstance(call, ast.Call) and call.args:
                function = ast.unparse(call.func).rpartition(".")[2]
                if function in (*RAISE_A_REASON, "notice"):
                    keywords = {keyword.arg for keyword in call.keywords}
                    for code in codes_in(call.args[0], assigned):
                        yield function, code, keywords


@pytest.fixture(scope="module")
def calls():
    sources = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    raising = re.compile(rf"\b({'|'.join(RAISE_A_REASON)}|notice)\(")
    return [call for source in sources if raising.search(source) for call in calls_in(source)]


def fields_of(text):
    return {field for _, field, _, _ in Formatter().parse(text) if field}


def test_codes_are_found_however_they_are_chosen():
    source = """
CODES = {"waiting": "from_a_table"}
def raises(state, passed_on):
    code = "either" if state else "or"
    return notice(code, least=5), reason(CODES[state]), reason(passed_on), error.told_as("plain")
"""
    assert {code for _, code, _ in calls_in(source)} == {"from_a_table", "either", "or", "plain"}


def test_the_reasons_that_are_raised_are_those_declared(calls):
    assert {code for function, code, _ in calls if function != "notice"} == set(REASONS)


def test_the_notices_that_are_raised_are_those_declared(calls):
    assert {code for function, code, _ in calls if function == "notice"} == set(NOTICES)


def test_a_notice_is_raised_with_a_value_for_each_field(calls):
    for function, code, keywords in calls:
        if function == "notice":
            assert fields_of(NOTICES[code].text) <= keywords, code


def test_no_code_is_hidden_by_one_of_another_kind():
    assert len(REASONS) + len(NOTICES) == sum(map(len, CATALOGUE.values()))


def test_a_reason_needs_only_its_names_and_advice_that_exists():
    wordings = [w for declared in REASONS.values() for w in (declared, *declared.variants.values())]
    assert {field for wording in wordings for field in fields_of(wording.text)} == {"names"}
    assert {name for wording in wordings for name in wording.advice} == set(ADVICE)
    assert {wording.untilt for wording in wordings} == {None, "any", "categorical"}
    counting = {way for wording in wordings for way in wording.counting}
    assert counting == {"censoring", "weights", "clusters"}


def test_a_stand_in_is_an_older_code_of_the_same_kind_with_a_mark_of_its_own():
    for code, (older, _) in STAND_INS.items():
        assert older in (REFUSALS if code in REFUSALS else CAUTIONS)
        assert older not in STAND_INS
    assert len(set(map(tuple, STAND_INS.values()))) == len(STAND_INS)


def test_the_manual_lists_every_warning_under_its_severity():
    manual = (Path(__file__).parents[2] / "docs/api.md").read_text(encoding="utf-8")
    section = manual.partition("## Notices")[2].partition("\n## ")[0]
    rows = [re.findall(r"`(\w+)`", line) for line in section.splitlines() if line[:3] == "| `"]
    listed = {code: severity for severity, *codes in rows for code in codes}
    declared = {code: caution.severity for code, caution in REASONS.items() if caution.severity}
    declared |= {code: warning.severity for code, warning in CATALOGUE["warning"].items()}
    assert listed == declared
    assert tuple(row[0] for row in rows) == SEVERITIES

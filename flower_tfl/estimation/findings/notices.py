"""What a reader should be told, as codes. `results/report/notice_texts.py` has their words."""

from collections.abc import Mapping
from dataclasses import dataclass

from flower_tfl.estimation.findings.records import Findings
from flower_tfl.study.estimator_table import Estimator


@dataclass(frozen=True)
class Notice:
    """`values` are names from the study, figures that describe no patient, or further notices."""

    code: str
    values: Mapping[str, object]


def notice(code: str, **values: object) -> Notice:
    return Notice(code, values)


@dataclass(frozen=True)
class DraftFindings:
    """Findings whose texts are still empty, and what belongs in them.

    sites  for each site, why it has its status, and then any notes
    """

    findings: Findings
    warnings: list[Notice]
    unanswered: dict[Estimator, Notice]
    sites: dict[str, list[Notice]]

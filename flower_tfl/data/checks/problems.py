"""What keeps a site's data from fitting the study, and how that is told."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flower_tfl.data.checks.code_lines import Codes, SiteFileHint
from flower_tfl.data.table import Loss, Table
from flower_tfl.protocol.reasons import Refusal, reason


@dataclass(frozen=True)
class Problem:
    """`code` and `column` (the study's name) may leave the site; `detail` and `codes` may not."""

    code: str
    column: str
    detail: str
    codes: Codes = field(default_factory=dict)


@dataclass
class Inspection:
    """`table` holds the rows that are usable in spite of the problems, if any can be told.

    `eligible` counts the rows that are left by the study's criteria, if it has any.
    """

    place: str
    table: Table | None = None
    problems: list[Problem] = field(default_factory=list)
    hint: SiteFileHint = field(default_factory=SiteFileHint)
    eligible: Loss | None = None

    @property
    def details(self) -> list[str]:
        """Every problem once, the last with the lines of a site file that mend the codes."""
        details = list(dict.fromkeys(problem.detail for problem in self.problems))
        codes: dict[str, Mapping[str, str]] = {}
        for one in self.problems:
            if one.codes:
                codes[one.column] = {**codes.get(one.column, {}), **one.codes}
        if codes:
            details[-1] += self.hint.text(codes)
        return details

    @property
    def incomplete(self) -> list[str]:
        """The columns whose only fault is a missing value that the study does not allow."""
        return [one.column for one in self.problems if one.code == "missing_values"]

    def require(self) -> Table:
        if not self.problems:
            assert self.table is not None
            return self.table
        # Plain missing values come last: the target may answer them by dropping rows.
        code = min(self.problems, key=lambda one: one.code == "missing_values").code
        names = [problem.column for problem in self.problems if problem.code == code]
        joint = " " if len(self.details) == 1 else "\n  "
        raise Refusal(reason(code, *names), f"{self.place}:{joint}{joint.join(self.details)}")

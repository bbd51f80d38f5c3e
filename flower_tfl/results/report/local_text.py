"""What a site is told for its own eyes."""

from collections.abc import Mapping, Sequence

from flower_tfl.errors import counted, quoted
from flower_tfl.privacy.sent_record import Concern
from flower_tfl.privacy.trimming import Trimmed
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.reasons import MOST_NAMES
from flower_tfl.study.analysis import compile_analysis, possible_cells

# Why a site holds a message that its policy would release. It is for the site's own person.


BEHIND_ANOTHER = (
    "An earlier message is held because it could disclose a patient, and a refusal tells something "
    "too. So every new question is held until a person has approved or rejected that one."
)


def explain_concern(concern: Concern, min_cell: int) -> str:
    parts = []
    if concern.near:
        name, places = concern.near
        columns = list(dict.fromkeys(one.column for one in places if " + " not in one.column))
        groups = list(dict.fromkeys(one.group for one in places))
        where = f" in {quoted(columns)}" if columns else ""
        where += f", among {quoted(groups)}" if groups and "" not in groups else ""
        parts.append(
            f"It differs from an earlier message ({name}) by fewer than {min_cell} "
            f"patients{where}, "
            "because the data or the study changed a little. Subtracting the two could give those "
            "patients' values. Reject it, and answer from the data and the study as they were, or "
            f"once {min_cell} or more patients have changed in each arm and subgroup. Approve it "
            "only if whoever has both messages may know those values."
        )
    if concern.unreadable:
        parts.append(
            f"It cannot be compared with {counted(len(concern.unreadable), 'earlier message')} "
            f"({quoted(concern.unreadable, 3)}), since the site's record of what it sent, or that "
            "record's key, is missing or damaged. Restore the .sent folder from a backup and "
            "reject this; or approve it, which clears those messages for good."
        )
    return " ".join(parts)


# What a site trims under penalised adjustment, for its own eyes: no message has these counts.


_CAUSES = {
    "thin": "too few patients for the policy (min_cell)",
    "thin_outcomes": "too few patients with a known outcome, or with one other than the usual, "
    "for the policy (min_cell)",
    "unobserved": "no known outcome",
    "ends_early": "follow-up that ends before the horizon",
}
_WHY_LEFT_OUT = (
    "A column goes if it is constant here, rests on too few patients or events, is dominated by "
    "one patient, or is past the share of parameters."
)


def edits(trimmed: Trimmed) -> list[str]:
    """What a source changed in its rows before it answered."""
    causes = "; ".join(
        f"{quoted(cells, MOST_NAMES)}, for {_CAUSES[cause]}"
        for cause, cells in trimmed.cells.items()
    )
    aside = [f"It sets aside {counted(trimmed.rows, 'row')}: those in {causes}."]
    return aside * bool(trimmed.rows) + _merges(trimmed.merged)


def of_source(trimmed: Trimmed, answer: Answer, request: Request) -> list[str]:
    lines, cells = edits(trimmed), possible_cells(compile_analysis(request.study))
    if lacking := [name for name in answer.left_out if name in cells]:
        lines.append(f"Its reply says nothing of the patients in {quoted(lacking, MOST_NAMES)}.")
    if columns := [name for name in answer.left_out if name not in cells]:
        lines.append(f"Its reply leaves out {quoted(columns, MOST_NAMES)}. {_WHY_LEFT_OUT}")
    extent = "whole"
    if is_partial(answer, request):
        extent = "partial: it has no selection test, and serves only fed_adaptive"
    return [*lines, f"Its answer rests on {counted(answer.rows, 'row')}, and is {extent}."]


def of_target(merged: Mapping[str, str], left_out: Sequence[str]) -> list[str]:
    if not merged and not left_out:
        return ["Its request leaves nothing out."]
    return [
        *_merges(merged),
        f"Its request leaves out {quoted(left_out, MOST_NAMES)}, so no source is tilted on that. "
        f"{_WHY_LEFT_OUT}",
        "Its own estimate still uses all its rows, levels and columns.",
    ]


def is_partial(answer: Answer, request: Request) -> bool:
    """A covariate that the target leaves out too was no part of the question."""
    structural = request.study.model("structural").names
    return any(name in structural or name not in request.left_out for name in answer.left_out)


def _merges(merged: Mapping[str, str]) -> list[str]:
    return [
        f"It merges {quoted([one for one in merged if merged[one] == into], MOST_NAMES)} into "
        f"{quoted([into])}, for too few patients (min_cell)."
        for into in dict.fromkeys(merged.values())
    ]

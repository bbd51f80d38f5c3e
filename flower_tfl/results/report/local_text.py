"""What a site is told for its own eyes: why it holds a message, and what it has trimmed.

None of it enters a message, so it may give counts and names that the policy would withhold.
"""

from collections.abc import Mapping, Sequence

from flower_tfl.errors import counted, quoted
from flower_tfl.privacy.sent_record import Concern
from flower_tfl.privacy.sketches import Place
from flower_tfl.privacy.trimming import Trimmed
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.reasons import MOST_NAMES
from flower_tfl.study.analysis import compile_analysis, possible_cells

# Why a site holds a message that its policy would release


BEHIND_ANOTHER = (
    "An earlier message is held because it could disclose a patient, and a refusal tells something "
    "too. So every new question is held until a person has approved or rejected that one."
)


def explain_concern(concern: Concern, min_cell: int) -> str:
    """Why a message must wait for a person, and what that person can do."""
    sentences = []
    if concern.near:
        name, places = concern.near
        sentences.append(
            f"It differs from an earlier message ({name}) by fewer than {min_cell} "
            f"patients{_where(places)}, "
            "because the data or the study changed a little. Subtracting the two could give those "
            "patients' values. Reject it, and answer from the data and the study as they were, or "
            f"once {min_cell} or more patients have changed in each arm and subgroup. Approve it "
            "only if whoever has both messages may know those values."
        )
    if concern.unreadable:
        sentences.append(
            f"It cannot be compared with {counted(len(concern.unreadable), 'earlier message')} "
            f"({quoted(concern.unreadable, 3)}), since the site's record of what it sent, or that "
            "record's key, is missing or damaged. Restore the .sent folder from a backup and "
            "reject this; or approve it, which clears those messages for good."
        )
    return " ".join(sentences)


def _where(places: Sequence[Place]) -> str:
    """The single columns in which two messages differ, and the groups if not all patients."""
    columns = dict.fromkeys(place.column for place in places if " + " not in place.column)
    groups = dict.fromkeys(place.group for place in places)
    where = ""
    if columns:
        where += f" in {quoted(columns)}"
    if groups and "" not in groups:
        where += f", among {quoted(groups)}"
    return where


# What a site trims under penalised adjustment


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
    lines = []
    if trimmed.rows:
        causes = "; ".join(
            f"{quoted(cells, MOST_NAMES)}, for {_CAUSES[cause]}"
            for cause, cells in trimmed.cells.items()
        )
        lines.append(f"It sets aside {counted(trimmed.rows, 'row')}: those in {causes}.")
    return lines + _merges(trimmed.merged)


def of_source(trimmed: Trimmed, answer: Answer, request: Request) -> list[str]:
    """What a source changed and left out, and how much of the question it answers."""
    all_cells = possible_cells(compile_analysis(request.study))
    cells = [name for name in answer.left_out if name in all_cells]
    columns = [name for name in answer.left_out if name not in all_cells]
    lines = edits(trimmed)
    if cells:
        lines.append(f"Its reply says nothing of the patients in {quoted(cells, MOST_NAMES)}.")
    if columns:
        lines.append(f"Its reply leaves out {quoted(columns, MOST_NAMES)}. {_WHY_LEFT_OUT}")
    extent = "whole"
    if is_partial(answer, request):
        extent = "partial: it has no selection test, and serves only fed_adaptive"
    return [*lines, f"Its answer rests on {counted(answer.rows, 'row')}, and is {extent}."]


def of_target(merged: Mapping[str, str], left_out: Sequence[str]) -> list[str]:
    """What the target's request merges and leaves out."""
    if not merged and not left_out:
        return ["Its request leaves nothing out."]
    return [
        *_merges(merged),
        f"Its request leaves out {quoted(left_out, MOST_NAMES)}, so no source is tilted on that. "
        f"{_WHY_LEFT_OUT}",
        "Its own estimate still uses all its rows, levels and columns.",
    ]


def is_partial(answer: Answer, request: Request) -> bool:
    """Whether an answer leaves out any part of the question.

    A covariate that the target leaves out too was no part of it.
    """
    structural = request.study.model("structural").names
    return any(name in structural or name not in request.left_out for name in answer.left_out)


def _merges(merged: Mapping[str, str]) -> list[str]:
    """A line for each level that others were merged into."""
    levels_by_new_level: dict[str, list[str]] = {}
    for level, new_level in merged.items():
        levels_by_new_level.setdefault(new_level, []).append(level)
    return [
        f"It merges {quoted(levels, MOST_NAMES)} into {quoted([new_level])}, for too few patients "
        "(min_cell)."
        for new_level, levels in levels_by_new_level.items()
    ]

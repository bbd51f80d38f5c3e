"""What a site trims under penalised adjustment, for its own eyes: no message has these counts."""

from collections.abc import Mapping, Sequence

from flower_tfl.errors import counted, quoted
from flower_tfl.privacy.trimming import Trimmed
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.reasons import MOST_NAMES
from flower_tfl.study.analysis import compile_analysis, possible_cells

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

"""Every number of a summary message, labelled, and the rules that it passed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from flower_tfl.errors import counted
from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol.messages import Answer, Request
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import Guards, Matrix
from flower_tfl.study.analysis import Analysis

BEHIND = "Fewest patients"


@dataclass(frozen=True)
class Block:
    title: str
    lines: list[str]
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)


def request_numbers(request: Request, fewest: Mapping[str, int] | None) -> list[Block]:
    if request.guards is None:
        return []
    behind = _behind(request.guards, fewest)
    what = "The mean of each tilting column over the target's patients."
    return [
        *_values("The target's means (R)", what, request.means, behind),
        rules_passed(request.guards, None),
    ]


def summary_numbers(answer: Answer | Reason, fewest: Mapping[str, int] | None) -> list[Block]:
    if isinstance(answer, Reason) or answer.summary is None or answer.guards is None:
        return []
    summary, behind, psi = (
        answer.summary,
        _behind(answer.guards, fewest),
        answer.outcome_coefficients,
    )
    P, untilted = answer.augmentation, answer.naive_augmentation
    s = [(kind, name) for kind, one in (("P", P), ("ψ", psi)) if one for name in one.columns]
    means = [("R", name) for name in summary.jacobian_columns]
    spread = "the variance that the outcome model expects" if summary.model_based else "residuals"
    pairs = (
        f"Sums over all patients, from {spread}. Each goes with two columns, and rests most on the "
        "patients in both."
    )
    return [
        *_values(
            "Weighted mean residuals (P_m)",
            "The mean of a term times what the outcome model missed, weighted to the target.",
            P,
            behind,
        ),
        *_values(
            "The same without tilting", "Over this site's own mix of patients.", untilted, behind
        ),
        *_values(
            "Outcome-model coefficients (ψ_m)",
            "How the outcome goes with each column.",
            psi,
            behind,
        ),
        *_values(
            "Covariate means",
            "This site's own, and then as weighted to the target.",
            answer.profile,
            behind,
            ("Before tilting", "After tilting"),
        ),
        *_grid(
            "Jacobian",
            "How each number above would move if one of the target's means rose by 1.",
            summary.jacobian,
            s,
            means,
            behind,
        ),
        *_grid("Covariance", pairs, summary.covariance, s, None, behind),
        *_grid(
            "Covariance without tilting",
            pairs,
            summary.naive_covariance,
            [("P", name) for name in (untilted.columns if untilted else ())],
            None,
            behind,
        ),
        rules_passed(answer.guards, answer),
    ]


def rules_passed(guards: Guards, answer: Answer | None) -> Block:
    """A request has no outcome in it, and so fewer rules."""
    least, what = guards.min_cell, "column" if answer is None else "column or of the outcome"
    rows = [
        [
            "count",
            f"Each {'cluster' if guards.counts_clusters else 'row'} was counted as one patient.",
        ],
        [
            "min_cell",
            f"No level, crossing of levels or column above rests on fewer than {least} patients.",
        ],
        [
            "max_dominance",
            f"No patient holds over {guards.max_dominance:.0%} of the spread of any {what}.",
        ],
        [
            "max_parameter_share",
            f"No model above has over {guards.max_parameter_share:.3g} parameters a row.",
        ],
    ]
    if least > 1:
        rows.append(["isolation", "No combination of the columns above singles out a patient."])
    if answer and answer.summary:
        rows.append(
            ["events", f"No arm, class of outcome or slope's events has under {least} patients."]
        )
        if answer.effective_n is not None:
            rows.append(
                ["min_effective_n", f"The tilted weight is on {guards.min_effective_n:g} or more."]
            )
        rows.append(["influence", _influence(answer, least)])
    return Block("Rules passed", [], ["Rule", "What it found"], rows)


def _influence(answer: Answer, least: int) -> str:
    if answer.summary and answer.summary.model_based:
        return "A patient stood out: no residual is in the covariances, nor theirs in the Jacobian."
    if least <= 1 or answer.clusters:
        return (
            "Not applied: min_cell is under 2."
            if least <= 1
            else "With clusters, the site is only warned."
        )
    return "No patient's residual stands out in the covariances."


def foretold(analysis: Analysis, site: str | None, as_target: bool) -> Block:
    """What would leave, from the study alone."""
    study, rows = analysis.study, analysis.rows_sent
    k, t = len(analysis.structural.names), len(analysis.tilting.names) * study.needs_tilting
    p = len(study.model("outcome", site).names) * study.needs_outcome_models
    s, untilted = (k + p) * bool(t), k * analysis.needs_untilted
    sizes = {"The tilting columns' means": rows * t}
    if not as_target:
        profile = len(study.profile(analysis.tilting.variables).names)
        tallies = 2 * (analysis.follow_up in ("seen", "censoring")) + analysis.is_weighted
        sizes = {
            "Counts of rows, and the effective size": 3 + bool(t) + bool(study.bootstrap.cluster),
            "Weighted mean residuals": rows * (k * bool(t) + untilted),
            "Outcome-model coefficients, if the policy allows": rows * p,
            "Covariate means, before and after tilting": 2 * profile * bool(t),
            "The outcome's SD": int(analysis.sends_outcome_sd),
            "Counts of incomplete rows, and the largest weight": tallies,
            "Jacobian": s * (t - 1) * (not analysis.sends_replicates),
            "Covariances": (s * (s + 1) + untilted * (untilted + 1))
            // 2
            * (not analysis.sends_replicates),
        }
    lines = [f"{counted(sum(sizes.values()), 'number')}, by the exchange {study.exchange!r}."]
    if analysis.sends_replicates:
        lines.append('With exchange = "summary" they would be few enough to read.')
    table = [[what, f"{count:,}"] for what, count in sizes.items() if count]
    return Block(
        f"What a {'target' if as_target else 'source'} would send", lines, ["", "Numbers"], table
    )


Label = tuple[str, str]


def _behind(guards: Guards, fewest: Mapping[str, int] | None) -> dict[str, str]:
    if fewest:
        return {name: f"{count:,}" for name, count in fewest.items()}
    return {name: f"at least {count}" for name, count in guards.fewest.items()}


def _values(
    title: str,
    what: str,
    matrix: Matrix | None,
    behind: Mapping[str, str],
    kinds: Sequence[str] = ("Value",),
) -> list[Block]:
    if matrix is None:
        return []
    rows = [
        [name, behind.get(name, "not stated"), *(f"{value:.4g}" for value in values)]
        for name, values in zip(matrix.columns, matrix.values.T, strict=True)
    ]
    header = ["", BEHIND, *[*kinds, *[""] * len(matrix.values)][: len(matrix.values)]]
    return [Block(f"{title}: {counted(matrix.values.size, 'number')}", [what], header, rows)]


def _grid(
    title: str,
    what: str,
    values: Floats,
    down: list[Label],
    across: list[Label] | None,
    behind: Mapping[str, str],
) -> list[Block]:
    """Without `across`, the lower triangle of a symmetric matrix."""
    if not values.size:
        return []
    down, tops = _padded(down, len(values)), _padded(across or down, values.shape[1])
    rows = [
        [f"{kind} {name}", behind.get(name, "not stated")]
        + [f"{value:.4g}" if across is not None or j <= i else "" for j, value in enumerate(row)]
        for i, ((kind, name), row) in enumerate(zip(down, values, strict=True))
    ]
    count = sum(bool(cell) for row in rows for cell in row[2:])
    return [
        Block(
            f"{title}: {counted(count, 'number')}", [what], ["", BEHIND, *map(" ".join, tops)], rows
        )
    ]


def _padded(labels: list[Label], count: int) -> list[Label]:
    """A message is shown whole even if its parts do not fit each other."""
    return [*labels, *[("", "unnamed")] * count][:count]

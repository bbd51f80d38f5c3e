"""Every number of a summary message, labelled, and the rules that it passed."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from flower_tfl.errors import counted
from flower_tfl.numerics.arrays import Floats
from flower_tfl.protocol.messages import Answer, Request, declarations, held, is_noisy
from flower_tfl.protocol.reasons import Reason
from flower_tfl.protocol.values import Guards, Matrix
from flower_tfl.study.analysis import Analysis, compile_analysis
from flower_tfl.study.plan import by_outcome, flow_steps

BEHIND = "Fewest patients"


@dataclass(frozen=True)
class Block:
    title: str
    lines: list[str]
    header: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)


def request_numbers(request: Request, fewest: Mapping[str, int] | None) -> list[Block]:
    if is_noisy(request):
        return _matrices(request, None)
    if request.guards is None:
        return []
    return [
        *_matrices(request, _behind(request.guards, fewest)),
        rules_passed(request.guards, None),
    ]


def summary_numbers(answer: Answer | Reason, fewest: Mapping[str, int] | None) -> list[Block]:
    if isinstance(answer, Reason) or answer.summary is None:
        return []
    if answer.epsilon is not None:
        delta = answer.residual_coefficients
        names = [("δ", name) for name in delta.columns] if delta else []
        what = "Of the weighted residuals' coefficients, with the noise's own variance."
        covariance = _grid("Covariance", what, answer.summary.covariance, names, None, None)
        return [*_matrices(answer, None), *covariance]
    if answer.guards is None:
        return []
    summary, behind = answer.summary, _behind(answer.guards, fewest)
    P, psi, untilted = answer.augmentation, answer.outcome_coefficients, answer.naive_augmentation
    psi = None if _is_penalised(answer) else psi  # whose covariance is then not sent
    s = [(kind, name) for kind, one in (("P", P), ("ψ", psi)) if one for name in one.columns]
    alone = [("P", name) for name in untilted.columns] if untilted else []
    means = [("R", name) for name in summary.jacobian_columns]
    origin = "the variance that the outcome model expects" if summary.model_based else "residuals"
    pairs = (
        f"Sums over all patients, from {origin}. Each entry belongs to two columns, and depends "
        "most on the patients who are in both."
    )
    slopes = "How each number above would move if one of the target's means rose by 1."
    return [
        *_matrices(answer, behind),
        *_grid("Jacobian", slopes, summary.jacobian, s, means, behind),
        *_grid("Covariance", pairs, summary.covariance, s, None, behind),
        *_grid("Covariance without tilting", pairs, summary.naive_covariance, alone, None, behind),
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
            f"No patient holds over {guards.max_dominance:.0%} of the sum of squares of any "
            f"{what}.",
        ],
        [
            "max_parameter_share",
            f"No model above has over {guards.max_parameter_share:.3g} parameters a row.",
        ],
    ]
    if least > 1:
        rows.append(["isolation", "No combination of the columns above singles out a patient."])
    if answer and answer.summary:
        events = f"No arm, class of outcome or slope's events has under {least} patients"
        rows.append(
            ["events", events + (", unless it has none." if _is_penalised(answer) else ".")]
        )
        if answer.effective_n is not None:
            rows.append(
                ["min_effective_n", f"The tilted weight is on {guards.min_effective_n:g} or more."]
            )
        rows.append(["influence", _influence(answer, least)])
    if answer and answer.left_out:
        rows.append(["trimming", "These rules judged what was left, once the rest was left out."])
    return Block("Rules passed", [], ["Rule", "What it found"], rows)


def _is_penalised(answer: Answer) -> bool:
    return answer.cell_sizes is not None


def _influence(answer: Answer, least: int) -> str:
    if answer.summary and answer.summary.model_based:
        if _is_penalised(answer):
            return "No covariance or Jacobian is sent: a cell is small, or a patient stood out."
        return "A patient stood out: no residual is in the covariances, nor theirs in the Jacobian."
    if least <= 1:
        return "Not applied: min_cell is under 2."
    if answer.clusters and not _is_penalised(answer):
        return "With clusters, the site is only warned."
    return "No patient's residual stands out in the covariances."


def foretold(analysis: Analysis, site: str, as_target: bool) -> Block:
    """The most that would leave, from the study alone."""
    study, studies = analysis.study, by_outcome(analysis.study)
    primary, *further = (_sizes(compile_analysis(one), site, as_target) for one in studies.values())
    sizes, own_rows = primary, ", if its rows are others" if as_target else ""
    for name, own in zip(list(studies)[1:], further, strict=True):
        sizes[f"The same for the outcome {name}{own_rows}"] = sum(own.values())
    lines = [f"{counted(sum(sizes.values()), 'number')}, by the exchange {study.exchange!r}."]
    if analysis.is_private:
        lines.append(f"They come from noisy sums alone, and cost ε = {study.epsilon:g}.")
    if analysis.sources_trim:
        lines = [f"At most {lines[0]}", "It leaves out, and names, what its policy would refuse."]
    if analysis.sends_replicates:
        lines.append('With exchange = "summary" they would be far fewer.')
    table = [[what, f"{count:,}"] for what, count in sizes.items() if count]
    return Block(
        f"What a {'target' if as_target else 'source'} would send", lines, ["", "Numbers"], table
    )


def _sizes(analysis: Analysis, site: str, as_target: bool) -> dict[str, int]:
    sizes = {}
    for declaration in declarations(Request if as_target else Answer).values():
        shape = declaration.expected(analysis, site) if declaration.expected else None
        if shape and not shape.at_most:
            may_withhold = shape.optional and not as_target
            label = declaration.label + (", if the policy allows" if may_withhold else "")
            sizes[label] = len(shape.columns) * (shape.rows or analysis.rows_sent)
    if as_target:
        return sizes
    return sizes | (_noisy_sizes(analysis) if analysis.is_private else _exact_sizes(analysis, site))


def _noisy_sizes(analysis: Analysis) -> dict[str, int]:
    k = len(analysis.by_arm.names)
    return {
        "Their covariance": k * (k + 1) // 2,
        "The count of rows, ε, and the confounding that noise may leave": 3,
        "The outcome's SD": int(analysis.sends_outcome_sd),
    }


def _exact_sizes(analysis: Analysis, site: str) -> dict[str, int]:
    study = analysis.study
    counts = 3 + study.needs_tilting + (study.bootstrap.cluster is not None)
    tallies = 2 if analysis.follow_up in ("seen", "censoring") else 0
    sizes = {
        "Counts of rows, and the effective size": counts,
        "The outcome model's dispersion": int(analysis.is_penalised and not analysis.kind.is_risk),
        "The outcome's SD": int(analysis.sends_outcome_sd),
        "Counts of incomplete rows, and the largest weight": tallies + analysis.is_weighted,
    }
    if study.describe:
        terms = len(study.profile(study.adjusters).names) - 1
        by_arm = 1 + sum(len(study.levels_of(one)) for one in (*study.adjusters, study.outcome))
        by_arm += len(study.may_lack) + (analysis.follow_up == "seen")  # counts of the missing
        described = len(flow_steps(study)) + len(analysis.arms) * by_arm + 2 * terms
        sizes["Its flow of patients, baseline table and balance, about"] = described
    if not analysis.sends_replicates:
        k, t = len(analysis.structural.names), len(analysis.tilting.names)
        p = len(study.model("outcome", site).names) if study.needs_outcome_models else 0
        p, large = (0, ", if every cell is large") if analysis.is_penalised else (p, "")
        s, untilted = k + p if study.needs_tilting else 0, k if analysis.needs_untilted else 0
        sizes[f"Jacobian{large}"] = s * (t - 1)
        sizes[f"Covariances{large}"] = (s * (s + 1) + untilted * (untilted + 1)) // 2
    return sizes


Label = tuple[str, str]


def _behind(guards: Guards, fewest: Mapping[str, int] | None) -> dict[str, str]:
    if fewest:
        return {name: f"{count:,}" for name, count in fewest.items()}
    return {name: f"at least {count}" for name, count in guards.fewest.items()}


def _matrices(message: Request | Answer, behind: Mapping[str, str] | None) -> list[Block]:
    """Each declared matrix that has a meaning, with a line for each of its columns."""
    blocks = []
    for _, declaration, matrix in held(message):
        if isinstance(matrix, Matrix) and declaration.meaning:
            rows = [[f"{value:.4g}" for value in values] for values in matrix.values.T]
            count = len(matrix.values)
            names = [*(declaration.row_names or matrix.columns), *[""] * count][:count]
            title = f"{declaration.label}: {counted(matrix.values.size, 'number')}"
            down = [("", name) for name in matrix.columns]
            blocks.append(_labelled(Block(title, [declaration.meaning], names, rows), down, behind))
    return blocks


def _grid(
    title: str,
    what: str,
    values: Floats,
    down: list[Label],
    across: list[Label] | None,
    behind: Mapping[str, str] | None,
) -> list[Block]:
    """Without `across`, the lower triangle of a symmetric matrix."""
    if not values.size:
        return []
    down, tops = _padded(down, len(values)), _padded(across or down, values.shape[1])
    rows = [
        [f"{value:.4g}" if across is not None or j <= i else "" for j, value in enumerate(row)]
        for i, row in enumerate(values)
    ]
    title = f"{title}: {counted(sum(bool(cell) for row in rows for cell in row), 'number')}"
    return [_labelled(Block(title, [what], list(map(" ".join, tops)), rows), down, behind)]


def _labelled(block: Block, down: list[Label], behind: Mapping[str, str] | None) -> Block:
    """With each row's name and, unless the message is private, the patients behind it."""
    header = ["", *block.header] if behind is None else ["", BEHIND, *block.header]
    rows = []
    for (kind, name), row in zip(down, block.rows, strict=True):
        patients = [] if behind is None else [behind.get(name, "not stated")]
        rows.append([f"{kind} {name}".strip(), *patients, *row])
    return replace(block, header=header, rows=rows)


def _padded(labels: list[Label], count: int) -> list[Label]:
    """A message is shown whole even if its parts do not fit each other."""
    return [*labels, *[("", "unnamed")] * count][:count]

"""A request or a reply in plain words, leaving out nothing that it holds."""

from collections.abc import Sequence

from flower_tfl.errors import counted
from flower_tfl.numerics.arrays import Floats, finite_rows
from flower_tfl.protocol.messages import Count, Matrix, Reply, Request
from flower_tfl.protocol.reasons import Reason
from flower_tfl.study.plan import ROLES


def describe(message: Request | Reply) -> str:
    lines = _request(message) if isinstance(message, Request) else _reply(message)
    return "\n".join(line.replace("\n", "\\n") for line in lines)


def _request(request: Request) -> list[str]:
    study = request.study
    lines = [
        f"A request from the target {request.target!r} (id {request.request_id[:12]}).",
        f"  Study: {study.name or 'unnamed'}, with the fingerprint {study.fingerprint}",
        f"  Question: the effect of {study.treatment} on {study.outcome} ({study.family}), "
        f"by {', '.join(study.effect_modifiers) or 'no modifier'}",
        f"  Columns used: {', '.join(study.columns)}",
        *(f"  {role.capitalize()} model: {', '.join(study.model(role).names)}" for role in ROLES),
        *(
            f"  The {role} model of {site}: {formula}"
            for site, models in study.sites.items()
            for role, formula in models
            if formula is not None
        ),
        f"  Estimators: {', '.join(study.estimators)}",
        f"  Replicates: {study.bootstrap.replicates} ({study.bootstrap.scheme})",
        f"  It {'asks' if study.needs_outcome_models else 'does not ask'} for each source's "
        "outcome-model coefficients.",
    ]
    return (
        lines
        + _replicated("The target's means", request.means)
        + ["  It holds no row and no seed."]
    )


def _reply(reply: Reply) -> list[str]:
    answer = reply.content
    opening = f"A reply from {reply.site!r} to the request {reply.request_id[:12] or '(unread)'}."
    if isinstance(answer, Reason):
        return [
            opening,
            f"  It is a refusal ({answer.code}), and holds no number.",
            f"  {answer.text}",
        ]
    lines = [
        f"{opening} It holds:",
        f"  Rows used: {answer.rows:,}; dropped: {_count(answer.dropped)}; "
        f"with a clipped propensity score: {_count(answer.clipped)}",
    ]
    if answer.clusters is not None:
        lines.append(f"  Clusters: {answer.clusters:,}")
    if answer.effective_n is not None:
        lines.append(f"  Effective sample size after tilting: {answer.effective_n:.1f}")
    lines += _replicated("Weighted mean residuals (P_m)", answer.augmentation)
    lines += _replicated("The same without tilting", answer.naive_augmentation)
    lines += _replicated("Outcome-model coefficients", answer.outcome_coefficients)
    if (relations := answer.outcome_relations) is not None:
        lines += [
            f"  A relation among that model's columns: {_equation(relations.columns, row)}"
            for row in relations.values
        ]
    if (profile := answer.profile) is not None and len(profile.columns) > 1:
        for when, row in zip(("before", "after"), profile.values, strict=False):
            lines.append(
                f"  Covariate means {when} tilting: {_pairs(profile.columns[1:], row[1:])}"
            )
    lines += [f"  Note: {caution.text}" for caution in answer.cautions]
    return [*lines, "  It holds no row and no seed."]


def _count(count: Count) -> str:
    return f"{'fewer than ' * count.fewer_than}{count.value:,}"


def _pairs(names: Sequence[str], row: Floats) -> str:
    return ", ".join(f"{name} {value:.4g}" for name, value in zip(names, row, strict=False))


def _equation(names: Sequence[str], row: Floats) -> str:
    terms = (f"{value:+.4g} × {name}" for name, value in zip(names, row, strict=False) if value)
    return f"{' '.join(terms)} = 0"


def _replicated(title: str, matrix: Matrix | None) -> list[str]:
    if matrix is None:
        return []
    rows, hidden = len(matrix.values), int((~finite_rows(matrix.values)).sum())
    return [
        f"  {title}, for the data and {counted(rows - 1, 'bootstrap replicate')} ({hidden} "
        "masked). "
        f"For the data: {_pairs(matrix.columns, matrix.values[:1].ravel())}"
    ]

"""Several outcomes in one round. Each is a study of its own, and they share what they can."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from flower_tfl.data.table import Table
from flower_tfl.estimation.prepared_target import Target
from flower_tfl.estimation.samples.compute import Compute
from flower_tfl.privacy.messages import rows_behind_request, with_outcomes
from flower_tfl.privacy.sketches import are_near
from flower_tfl.protocol.messages import Request
from flower_tfl.study.plan import Study, by_outcome

Prepare = Callable[[str, str, Request | None], Target]
"""From an outcome, the outcome whose draws it takes, and its request if it has one already."""

_NEAR = (
    "Its rows differ from those of {!r} by a few patients, whom two sets of means would disclose. "
    "So the sources were tilted to that outcome's means."
)


def sharing_fits(tables: Mapping[str, Table], compute: Compute) -> dict[str, tuple[Table, Compute]]:
    """Outcomes with the same rows get one Compute, which solves π and ρ once.

    Each of their tables gains the others' columns, so that rows are sorted and merged alike.
    """
    groups: list[list[str]] = []
    for name, table in tables.items():
        group = next((one for one in groups if table.has_rows_of(tables[one[0]])), None)
        if group is None:
            groups.append(group := [])
        group.append(name)
    found = {}
    for group in groups:
        columns = {key: values for name in group for key, values in tables[name].columns.items()}
        shared = replace(compute, shared={}) if len(group) > 1 else compute
        for name in group:
            found[name] = replace(tables[name], columns={**columns, **tables[name].columns}), shared
    return found


def prepare_outcomes(
    study: Study, tables: Mapping[str, Table], prepare: Prepare, sent: Request | None
) -> Target:
    """The target for its primary outcome, with the others beside it and one request for all."""
    studies, first = by_outcome(study), study.outcome

    def following(name: str, leader: str, request: Request) -> Target:
        own = replace(request, study=studies[name])
        return replace(prepare(name, leader, replace(own, means=None)), request=own)

    asked = sent.by_outcome() if sent else {}
    targets = {first: prepare(first, first, asked.get(first))}
    leaders = {first: first}
    for name in list(studies)[1:]:
        if sent:
            leaders[name] = next(n for n in asked if asked[n].commitment == asked[name].commitment)
            targets[name] = following(name, leaders[name], asked[name])
            continue
        known = list(dict.fromkeys(leaders.values()))
        leader = next((one for one in known if tables[name].has_rows_of(tables[one])), None)
        if leader is None:
            targets[name] = prepare(name, name, None)
            leader = next((one for one in known if _is_near(targets[name], targets[one])), name)
        leaders[name] = leader
        if leader != name:
            targets[name] = following(name, leader, targets[leader].request)
    own = {name: targets[name].request for name in studies if leaders[name] != first}
    request = sent or with_outcomes(study, targets[first].request, own)
    further = {
        name: _finished(targets[name], one, _tilted_to(name, request, tables))
        for name, one in request.by_outcome().items()
        if name != first
    }
    return replace(targets[first], request=request, further=further, plan=study)


def _is_near(target: Target, earlier: Target) -> bool:
    """Without means, there is nothing to send twice."""
    one, other = rows_behind_request(target), rows_behind_request(earlier)
    return one is None or other is None or are_near(one, other, target.policy)


def _tilted_to(name: str, request: Request, tables: Mapping[str, Table]) -> str | None:
    """The outcome whose means stand for this one's, if its rows are not quite the same."""
    means = {outcome: one.means for outcome, one in request.by_outcome().items()}
    if (own := means[name]) is None or len(own.columns) == 1:
        return None
    leader = next(n for n, m in means.items() if m and m.values.tobytes() == own.values.tobytes())
    return None if tables[name].has_rows_of(tables[leader]) else leader


def _finished(target: Target, request: Request, tilted_to: str | None) -> Target:
    notes = [_NEAR.format(tilted_to)] if tilted_to else []
    return replace(target, request=request, notes=[*target.notes, *notes])

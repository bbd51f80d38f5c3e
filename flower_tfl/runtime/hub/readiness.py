"""Which sites will not be able to answer a study, by what their nodes last told the hub."""

import re
from collections.abc import Collection, Iterator

from flower_tfl.errors import quoted
from flower_tfl.runtime.flower_internals.presence import last_sighting
from flower_tfl.runtime.hub.hub_folder import Hub
from flower_tfl.study.plan import Study, format_of

MOST_NAMED = 40


def unready_sites(
    hub: Hub, study: Study, names: Collection[str], peers: Collection[str] = ()
) -> Iterator[str]:
    """`peers` are the target's, if it is here. Nothing is known of a site that never connected."""
    keys = hub.sites(lambda damage: None)
    seen = {n: one for n in names if n in keys and (one := last_sighting(hub.folder, keys[n]))}
    old = quoted((name for name, one in seen.items() if not one.version), MOST_NAMED)
    upgrade = "Each must upgrade flower-tfl and restart its node; then launch with --resume."
    if format_of(study) > 3:
        behind = [name for name, one in seen.items() if _release(one.version) < (0, 4)]
        if behind:
            named = quoted(behind, MOST_NAMED)
            yield f"too old for this study, which needs version 0.4.0: {named}. {upgrade}"
    elif old and (peers or format_of(study) > 2):
        yield f"too old for this study, which needs version 0.3.0: {old}. {upgrade}"
    elif old and format_of(study) == 2:
        yield (
            f"perhaps too old for this study: {old}. The first release cannot read it, and does "
            "not tell its version. If one of them fails, it must upgrade."
        )
    for extra in {study.exchange, study.adjustment} & {"private", "learnt"}:
        if lacking := [
            name for name, one in seen.items() if one.version and extra not in one.extras
        ]:
            yield (
                f"without the extra {extra!r}, which this study needs: "
                f"{quoted(lacking, MOST_NAMED)}. Each must run `pip install 'flower-tfl[{extra}]'` "
                "and restart its node; then launch with --resume."
            )
    if peers and (strangers := [name for name in names if name not in peers]):
        yield (
            f"not under the target's [peers], and so unable to open the request: "
            f"{quoted(strangers, MOST_NAMED)}. List each one's .pub file there."
        )


def _release(version: str) -> tuple[int, ...]:
    """(0, 4) for 0.4.1. Empty, and so the oldest, for a node that tells no version."""
    return tuple(int(number) for number in re.findall(r"[0-9]{1,9}", version)[:2])

"""What an output folder holds, and where each further outcome's result goes."""

import hashlib
import re

from flower_tfl.study.plan import Study

REPORT = ("report.html", "figures/tfl-*.svg", "figures/tfl-*.pdf", "tables/tfl-*.csv")
_FRAMES = ("estimates", "effects", "sites", "leave_one_out", "flow", "baseline", "notices")
TABLES = ("result.json", *(f"{name}.csv" for name in _FRAMES))

_UNSAFE = re.compile(r"[^\w .()+-]|^[ .]|[ .]$")
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
LONGEST = 60


def outcome_folder(study: Study, name: str) -> str:
    """`outcomes/NAME`; but a name that some file system would not keep apart gets a digest."""
    plain = _UNSAFE.sub("_", name)[:LONGEST]
    alike = sum(one.casefold() == name.casefold() for one in study.outcomes)
    if plain == name and alike == 1 and not _RESERVED.fullmatch(name):
        return f"outcomes/{name}"
    return f"outcomes/{plain.replace('.', '_')}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"

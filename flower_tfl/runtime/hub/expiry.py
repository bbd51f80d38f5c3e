"""Warnings, at the hub and at a site, that a certificate will soon end."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

from flower_tfl.runtime.hub.credentials import end_of

NOTICE = timedelta(days=60)
AUTHORITY_NOTICE = timedelta(days=180)
"""Longer, since every site must install a file."""


def at_the_hub(folder: Path) -> list[str]:
    """Each says how many days are left, so a new day brings a new text."""
    renew, found = f"flower-tfl hub renew {folder}", []
    server, authority = end_of(folder / "server.crt"), end_of(folder / "ca.crt")
    if when := _soon(authority, AUTHORITY_NOTICE):
        found.append(
            f"the hub's authority, ca.crt, {when}. Stop the hub, and run `{renew} --authority`."
        )
    if server < authority and (when := _soon(server, NOTICE)):
        found.append(f"the hub's certificate {when}. Run `{renew}`.")
    return found


def at_a_site(authority_file: Path, authority: datetime, server: datetime | None) -> list[str]:
    """An older hub does not say when its certificate ends, which is with its authority."""
    if when := _soon(authority, AUTHORITY_NOTICE):
        return [
            f"{authority_file} {when}. Ask the hub's operator for a new ca.crt, and then restart "
            "this node."
        ]
    if server is not None and (when := _soon(server, NOTICE)):
        return [f"the hub's certificate {when}. Ask its operator to run `flower-tfl hub renew`."]
    return []


def _soon(end: datetime, notice: timedelta) -> str:
    if (left := end - datetime.now(UTC)) < timedelta(0):
        return f"expired on {end:%Y-%m-%d}"
    return f"expires on {end:%Y-%m-%d} (days left: {left.days})" if left < notice else ""

"""Commands for a hub's operator, once it runs: how it is, and a new certificate."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from flower_tfl.cli.deploy import HubFolder
from flower_tfl.cli.terminal import show
from flower_tfl.errors import printable, quoted, warn
from flower_tfl.runtime.flower_internals.processes import require_hardened

if TYPE_CHECKING:
    from flower_tfl.runtime.hub.hub_folder import HubStatus


def hub_status(
    folder: HubFolder,
    as_json: Annotated[bool, typer.Option("--json", help="For a program to read.")] = False,
) -> None:
    """Show who is connected, what is running, and when the certificates end.

    The exit status is 0 if all is well, 1 if a site is away or a certificate ends soon, and 3 if
    the hub is down.
    """
    require_hardened()
    from flower_tfl.runtime.hub.hub_folder import Hub, status_of_hub

    found = status_of_hub(Hub.load(folder))
    if as_json:
        show(json.dumps(asdict(found), indent=1))
    else:
        show(_as_text(found))
        warn(*found.warnings)
    raise typer.Exit(found.exit_status)


def _as_text(status: "HubStatus") -> str:
    lines = [
        f"The hub is {'running' if status.running else 'down'}. Its certificate ends on "
        f"{status.certificate_ends[:10]}, and its authority on {status.authority_ends[:10]}."
    ]
    for one in status.studies:
        waiting = f" It waits for {quoted(one.waiting_for, 40)}." if one.waiting_for else ""
        lines.append(f"Running since {_minute(one.started)} UTC: {one.name or one.study}.{waiting}")
    lines += [""] if status.studies else ["No study is running.", ""]
    rows = [["Site", "Connected", "Last seen, UTC", "Version", "Extras", "Latest reply"]]
    for site in status.sites:
        reply = (site.reply or "").replace("_", " ")
        rows.append(
            [
                printable(site.name),
                "yes" if site.connected else "no",
                _minute(site.last_seen) if site.last_seen else "never",
                site.version or "",
                ", ".join(site.extras or ()),
                f"pending: {reply}" if site.pending else reply,
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(lines + ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows])


def _minute(time: str) -> str:
    return time[:16].replace("T", " ")


def hub_renew(
    folder: HubFolder,
    authority: Annotated[
        bool, typer.Option("--authority", help="Make a new ca.crt, which every site must install.")
    ] = False,
) -> None:
    """Replace the hub's certificate. A running hub takes it up, and the sites need do nothing."""
    require_hardened()
    from flower_tfl.runtime.hub import credentials
    from flower_tfl.runtime.hub import credentials as expiry
    from flower_tfl.runtime.hub.hub_folder import Hub
    from flower_tfl.storage import locked

    hub = Hub.load(folder)
    if authority:
        busy = f"the hub {folder} is running, and reads ca.crt only as it starts. Stop it first."
        with locked(hub.folder / "hub.lock", busy):
            credentials.make_authority(hub.folder)
        show(
            f"Made a new authority. {folder / 'ca.crt'} holds it and the old one, so a site can "
            "install that file at any time.\nSend it to every site, to restart its node with. "
            "Meanwhile the hub can run, until its present certificate ends on "
            f"{credentials.end_of(hub.folder / 'server.crt'):%Y-%m-%d}.\nOnce all have it, run "
            f"`flower-tfl hub renew {folder}`, which shuts out any site that does not."
        )
        return
    changed = credentials.renew(hub.folder, hub.settings.host)
    action = (
        "Only sites with the new ca.crt can connect." if changed else "The sites need do nothing."
    )
    end = credentials.end_of(hub.folder / "server.crt")
    show(f"The hub's certificate now ends on {end:%Y-%m-%d}. {action}")
    warn(*expiry.at_the_hub(hub.folder))

"""Commands for a hub and its sites: setting up, upkeep, and launching a study."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flower_tfl.cli import Full, NoReport, StudyFile, check_folder, conclude, say, show
from flower_tfl.errors import InputError, close_matches, printable, quoted, warn
from flower_tfl.runtime.flower_internals.processes import require_hardened

if TYPE_CHECKING:
    from flower_tfl.runtime.hub.hub_folder import HubStatus

# From nothing to a result


HubFolder = Annotated[Path, typer.Argument(metavar="HUB", help="The hub's folder.")]
SiteToml = Annotated[Path, typer.Argument(metavar="SITE", help="This site's own site file.")]


def hub_init(
    folder: HubFolder,
    address: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="What the sites will dial.")
    ] = "127.0.0.1:8443",
) -> None:
    """Make a hub's certificates and the analyst's token."""
    require_hardened()
    from flower_tfl.runtime.hub.hub_folder import Hub

    Hub.create(folder, address)
    show(f"Made the hub {folder}. Send {folder / 'ca.crt'}, and no other file, to every site.")


def hub_add(
    folder: HubFolder,
    keys: Annotated[list[Path], typer.Argument(metavar="KEY...", help="Sites' .pub files.")],
) -> None:
    """Admit sites by their public keys. A running hub follows at once."""
    require_hardened()
    from flower_tfl.runtime.hub.hub_folder import Hub

    for key in keys:
        show(f"Added the site {Hub.load(folder).add_site(key)!r}.")


def hub_remove(
    folder: HubFolder, name: Annotated[str, typer.Argument(help="The site's name.")]
) -> None:
    """Shut a site out."""
    require_hardened()
    from flower_tfl.runtime.hub.hub_folder import Hub

    Hub.load(folder).remove_site(name)
    show(f"Removed the site {name!r}.")


def hub_start(
    folder: HubFolder,
    public: Annotated[
        bool, typer.Option("--public", help="Listen on every interface, not just 127.0.0.1.")
    ] = False,
) -> None:
    """Run the SuperLink, with TLS and with both nodes and analyst authenticated."""
    require_hardened()
    from flower_tfl.runtime.hub.hub_folder import Hub
    from flower_tfl.runtime.hub.superlink import serve

    with suppress(KeyboardInterrupt):
        serve(Hub.load(folder), public, say)


def site_key(
    site: SiteToml,
    replace: Annotated[
        bool, typer.Option("--replace", help="Make a new key. Stored rounds still open.")
    ] = False,
) -> None:
    """Make the key by which the hub and the peers know this site."""
    from flower_tfl.privacy.peers import fingerprint, make_key
    from flower_tfl.study.site_file import SiteFile

    key = make_key(site, SiteFile.load(site).name, replace)
    show(
        f"Send {site.with_suffix('.pub')}, and no other file, to the hub's operator and any peers."
    )
    show(f"Its fingerprint, which `flower-tfl site peers` shows them too: {fingerprint(key)}")
    if replace:
        show("The operator must `hub remove` this site and add it again. Then restart its node.")


def site_peers(site: SiteToml) -> None:
    """List the peers' keys, to compare with what `site key` shows at each."""
    from flower_tfl.cli.by_files import peers_in
    from flower_tfl.privacy.peers import fingerprint

    peers = peers_in(site)
    if not peers.listed:
        show(f"{site} has no [peers], so its messages are neither signed nor sealed.")
        return
    for name, key in peers.keys(peers.listed).items():
        show(f"{fingerprint(key)}  {name}{' (this site)' if name == peers.name else ''}")


def site_start(
    site: SiteToml,
    hub: Annotated[str, typer.Option(metavar="HOST:PORT", help="The hub's address.")],
    ca: Annotated[Path, typer.Option(metavar="FILE", help="The hub's ca.crt.")],
    results: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Agree to be a neutral hub's target, and keep results here."
        ),
    ] = None,
) -> None:
    """Run this site's node. It runs only the flower-tfl that is installed here."""
    require_hardened()
    from flower_tfl.runtime.hub.node import serve_site

    with suppress(KeyboardInterrupt):
        serve_site(site, hub, ca, results, say)


def launch(
    study: StudyFile,
    hub: Annotated[Path, typer.Option(metavar="DIR", help="The running hub's folder.")],
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the results; DIR-messages gets the messages.")
    ],
    target: Annotated[
        Path | None,
        typer.Option(metavar="SITE", help="The target's site file, if it runs the hub."),
    ] = None,
    target_node: Annotated[
        str | None, typer.Option(metavar="NAME", help="The target's node, on a neutral hub.")
    ] = None,
    source: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Repeat it. By default, all the hub's sites."),
    ] = None,
    connect_timeout: Annotated[float, typer.Option(metavar="SECONDS")] = 60,
    reply_timeout: Annotated[float, typer.Option(metavar="SECONDS")] = 3600,
    no_report: NoReport = False,
    resume: Annotated[
        bool,
        typer.Option("--resume", help="Keep the saved answers, and ask only the other sites."),
    ] = False,
    full: Full = False,
) -> None:
    """Run a study on a hub, from the hub's machine."""
    require_hardened()
    from flower_tfl.results.report.notice_texts import warnings_once
    from flower_tfl.results.result import Result
    from flower_tfl.runtime.hub import launch as launching
    from flower_tfl.runtime.hub.hub_folder import Hub
    from flower_tfl.strategies.server_app import Job
    from flower_tfl.study.plan import Study
    from flower_tfl.study.site_file import SiteFile

    if (target is None) == (target_node is None):
        raise InputError("give either --target SITE.toml or --target-node NAME.")
    Study.load(study)
    check_folder(out)
    loaded_hub = Hub.load(hub)
    registered = list(loaded_hub.sites())
    named = list(source or [])
    if target_node:
        named.append(target_node)
    for name in named:
        if name not in registered:
            raise InputError(
                f"the hub {hub} has no site {name!r}. {close_matches(name, registered)}"
            )
    target_name = target_node if target is None else SiteFile.load(target).name
    job = Job(
        study=str(study.absolute()),
        target=None if target is None else str(target.absolute()),
        target_node=target_node,
        sources=tuple(source or sorted(set(registered) - {target_name})),
        out=str(out.absolute()),
        connect_timeout=connect_timeout,
        reply_timeout=reply_timeout,
        report=not no_report,
        resume=resume,
    )
    with launching.launch(loaded_hub, job, say) as text:
        if target is None:
            show(text)
            return
        result = Result.load(out)
        warn(*warnings_once(result._findings))
        conclude(result, out, full)


# A running hub's status, and its certificates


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

    status = status_of_hub(Hub.load(folder))
    if as_json:
        show(json.dumps(asdict(status), indent=1))
    else:
        show(_as_text(status))
        warn(*status.warnings)
    raise typer.Exit(status.exit_status)


def _as_text(status: "HubStatus") -> str:
    """The hub's status for a person: its certificates, its running studies and a table of sites."""
    lines = [
        f"The hub is {'running' if status.running else 'down'}. Its certificate ends on "
        f"{status.certificate_ends[:10]}, and its authority on {status.authority_ends[:10]}."
    ]
    for study in status.studies:
        waiting = f" It waits for {quoted(study.waiting_for, 40)}." if study.waiting_for else ""
        lines.append(
            f"Running since {_minute(study.started)} UTC: {study.name or study.study}.{waiting}"
        )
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
    """An ISO time, to the minute."""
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
    warn(*credentials.at_the_hub(hub.folder))

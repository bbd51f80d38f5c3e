"""Opening a sealed file, for `inspect` and `check`."""

from pathlib import Path

from flower_tfl.errors import InputError, quoted
from flower_tfl.privacy.peers import Peers, opened_before
from flower_tfl.protocol.files import Sealed, read_request
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.study.settings import at
from flower_tfl.study.site_file import SiteFile


def label_text(sealed: Sealed) -> str:
    status = f", and its status is {sealed.status.replace('_', ' ')}" if sealed.status else ""
    return (
        f"A sealed {sealed.kind}. Its label, which anyone can read, says that it is from "
        f"{quoted([sealed.sender])}, for {quoted(sealed.recipients, 40)}, in the round "
        f"{sealed.request_id[:12]}{status}."
    )


def peers_in(site_file: Path) -> Peers:
    settings = SiteFile.load(site_file)
    return Peers(settings.name, site_file, settings.peers)


def in_the_clear(sealed: Sealed, file: Path, site_file: Path | None) -> Request | Reply:
    """Without a site file, only if a site here or beside the file has it already."""
    if site_file is not None:
        peers = peers_in(site_file)
        with at(file):
            return peers.open(sealed)
    for folder in (*Path().glob("*.sealed"), *file.parent.glob("*.sealed")):
        if message := opened_before(folder, sealed):
            return message
    raise InputError(f"{file}: only those sites can read it. Give one's site file with --site.")


def request_to_try(file: Path, site_file: Path | None) -> Request:
    """As `respond` would take it."""
    arrived = read_request(file)
    if site_file is not None:
        peers = peers_in(site_file)
        with at(file):
            return peers.verified_request(arrived)
    if isinstance(arrived, Sealed):
        raise InputError(f"{file}: it is sealed. Give your site file as DATA, to open it.")
    return arrived

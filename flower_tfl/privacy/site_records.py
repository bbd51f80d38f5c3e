"""A site's secret, and which of the records in a folder are the site's.

A site's files are named after its site file: north.toml has north.ledger, north.sent/ and so on.
A site file can be renamed or copied, and must not get a fresh budget or forget what it sent. So
whatever else in its folder was written under the site's name binds it too.

Records are known here by the path of the site file that they are named after, which may be gone.
"""

import hashlib
import hmac
import json
import os
import secrets
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from flower_tfl import limits
from flower_tfl.errors import InputError, warn
from flower_tfl.privacy.audit import AuditLog
from flower_tfl.storage import file_errors, read_text, write_file
from flower_tfl.study.site_file import SiteFile

# A site's secret, and the seeds that come from it.
#
# Whoever knows a site's bootstrap weights can solve its replicates for each patient's values. So
# no seed is in the study or in any message, and none can be worked out from them.


SECRET_BYTES = 32
HAS_PERMISSIONS = os.name == "posix"


def load_secret(path: Path) -> bytes:
    """Read the secret, making it on first use."""
    with file_errors(path, "use"):
        if not path.exists():
            scratch = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
            write_file(scratch, secrets.token_hex(SECRET_BYTES) + "\n", private=True)
            try:
                with suppress(FileExistsError):  # of two first uses at once, one secret wins
                    os.link(scratch, path)
            except OSError:  # a file system without links
                scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)
            warn_if_unguarded(path)
        check_private(path)
        with suppress(ValueError):
            secret = bytes.fromhex(path.read_text())
            if len(secret) >= SECRET_BYTES:
                return secret
    raise InputError(f"{path}: the secret is damaged. Restore it, or delete it to get a new one.")


def warn_if_unguarded(path: Path) -> None:
    """Warn that a secret has just been made, where no permissions can guard it."""
    if not HAS_PERMISSIONS:
        warn(
            f"On Windows flower-tfl sets no file permissions, so whoever can read the folder "
            f"{path.parent} can read the secret {path.name}. Restrict that folder to this account, "
            "under Properties, Security."
        )


def check_private(path: Path) -> None:
    """Raise InputError if other users can read a secret."""
    if HAS_PERMISSIONS and path.stat().st_mode & 0o077:
        raise InputError(f"{path}: other users can read this secret. Run: chmod 600 {path}")


def derive_seed(secret: bytes, role: str, data: bytes, question: str) -> int:
    """The same question of the same data gets the same draws, so asking again reveals nothing."""
    message = b"\0".join([role.encode(), data, question.encode()])
    return int.from_bytes(hmac.digest(secret, message, "sha256"))


def rehearsal_seed(seed: int, site: str) -> int:
    """From the site's name alone, so that changing a formula does not change the draws."""
    return int.from_bytes(hashlib.sha256(f"{seed}\0{site}".encode()).digest())


# Which records are a site's


_SUFFIXES = (".audit.jsonl", ".ledger", ".ledger-checksum", ".sent")
_SHARERS = "shared.sites"


@dataclass(frozen=True)
class SiteRecords:
    """Where a site's records are.

    shared     the folder that the key `records` names
    namesakes  other site files of this site, present or gone
    unclaimed  site files that are gone and named another site, which may have become this one
    """

    name: str
    file: Path
    shared: Path | None = None
    namesakes: tuple[Path, ...] = ()
    unclaimed: tuple[Path, ...] = ()

    @property
    def files(self) -> tuple[Path, ...]:
        """The site file, and then its namesakes."""
        return (self.file, *self.namesakes)

    @property
    def logs(self) -> tuple[AuditLog, ...]:
        return tuple(map(AuditLog.of, self.files))

    def kept_at(self, suffix: str) -> Path:
        """Where the site now writes its ledger, or its record of what was sent."""
        if self.shared is None:
            return self.file.with_suffix(suffix)
        return self.shared / f"shared{suffix}"

    def others(self, suffix: str) -> list[Path]:
        """Where else it may have written one."""
        paths = (file.with_suffix(suffix) for file in self.files)
        return [path for path in paths if path != self.kept_at(suffix)]

    def found_again(self) -> "SiteRecords":
        """Look again after a wait, in which a copy of the site file may have come into use."""
        return find_records(self.name, self.file, self.shared)

    @property
    def secret(self) -> Path:
        """A renamed file keeps its secret, so that the same question still gets the same draws."""
        paths = [file.with_suffix(".secret") for file in self.files]
        return next((path for path in paths if path.exists()), paths[0])

    def keep_secret(self) -> None:
        """Copy a namesake's secret to the site file's own name."""
        own_path = self.file.with_suffix(".secret")
        if self.secret != own_path:
            write_file(own_path, load_secret(self.secret).hex() + "\n", private=True)

    def adopting(self) -> "SiteRecords":
        """The records with the unclaimed ones as the site's own, as a person has said they are."""
        return replace(self, namesakes=self.namesakes + self.unclaimed, unclaimed=())


def find_records(name: str, file: Path, shared: Path | None) -> SiteRecords:
    """Look through the folder of the site file of the site `name`."""
    namesakes = []
    abandoned = []
    for other in _others_with_records(file):
        other_name = _name_in(other)
        if other_name == name:
            namesakes.append(other)
        elif other_name is None:
            abandoned.append(other)
    if not abandoned:
        return SiteRecords(name, file, shared, tuple(namesakes))

    own_names = {name} | names_used(file)
    former_stems = _former_stems(file)
    neighbours = {_name_in(path) for path in file.parent.glob("*.toml")}
    unclaimed = []
    for other in abandoned:
        names = names_used(other)
        if names & own_names or (other.stem in former_stems and not names):
            namesakes.append(other)
        elif not (other.exists() or names & neighbours or _were_used_together(file, other)):
            unclaimed.append(other)
    return SiteRecords(name, file, shared, tuple(namesakes), tuple(unclaimed))


def sharers(records: SiteRecords) -> list[Path]:
    """The other site files that have charged the shared ledger, and have not since left it."""
    if records.shared is None:
        return []
    own_files = {file.parent.resolve() / file.name for file in records.files}
    files = []
    for file in _listed_sharers(records.shared):
        with suppress(InputError):
            folder = shared_folder(file, SiteFile.load(file))
            if folder is None or folder.resolve() != records.shared.resolve():
                continue
        if file not in own_files:
            files.append(file)
    return files


def join_sharers(records: SiteRecords) -> None:
    """List the site file beside a shared ledger, so that the others can check its log too."""
    if records.shared is None:
        return
    listed = _listed_sharers(records.shared)
    file = records.file.parent.resolve() / records.file.name
    if file not in listed:
        lines = [f"{_relative(path, records.shared.resolve())}\n" for path in (*listed, file)]
        write_file(records.shared / _SHARERS, "".join(lines), private=True)


def shared_folder(site_file: Path, settings: SiteFile) -> Path | None:
    """The folder that the key `records` names, for site files about the same patients."""
    if settings.records is None:
        return None
    return site_file.parent / Path(settings.records).expanduser()


def _listed_sharers(shared: Path) -> list[Path]:
    path = shared / _SHARERS
    if not path.exists():
        return []
    lines = read_text(path, limits.SETTINGS_BYTES).splitlines()
    return [
        Path(os.path.normpath(shared.resolve() / line))
        for line in lines
        if line and "\0" not in line
    ]


def _relative(path: Path, folder: Path) -> str:
    """So that the folders can be moved together. On Windows, two drives have no such path."""
    return os.path.relpath(path, folder) if path.drive == folder.drive else str(path)


def _others_with_records(file: Path) -> list[Path]:
    """The other site files with records in this one's folder, or in that of its link's target."""
    folders = [file.parent]
    linked = file.resolve().parent
    if linked != file.parent.resolve() and os.access(linked, os.R_OK):
        folders.append(linked)
    others = set()
    for folder in folders:
        with file_errors(folder, "read"):
            entries = os.listdir(folder)
        for suffix in _SUFFIXES:
            stems = {entry.removesuffix(suffix) for entry in entries if entry.endswith(suffix)}
            others |= {_site_file(folder, stem, file.suffix) for stem in stems if stem}
    own_log = AuditLog.of(file)
    # shared.ledger is that of `records`, which may name this very folder, and it has no log.
    return sorted(
        other
        for other in others
        if AuditLog.of(other) != own_log
        and (other.stem != "shared" or AuditLog.of(other).path.exists())
    )


def _site_file(folder: Path, stem: str, usual_suffix: str) -> Path:
    alike = folder / f"{stem}{usual_suffix}"
    return alike if usual_suffix and alike.is_file() else folder / f"{stem}.toml"


def _name_in(site_file: Path) -> str | None:
    """None if the file is gone, or is no site file."""
    try:
        return SiteFile.load(site_file).name
    except InputError:
        return None


def names_used(site_file: Path) -> set[str]:
    """The site names under which its ledger was charged, and its first and last messages left."""
    names: set[str] = set()
    unreadable = (OSError, ValueError, KeyError, TypeError, InputError)
    with suppress(*unreadable):
        ledger = json.loads(site_file.with_suffix(".ledger").read_bytes())
        names |= {charge["site"] for charge in ledger["charges"]}
    with suppress(*unreadable):
        log = AuditLog.of(site_file)
        sent = [entry for entry in log.entries() if entry.get("sent")]
        for entry in sent[:1] + sent[-1:]:
            message = json.loads(log.file_sent(entry).read_bytes())
            names.add(message.get("site") or message["target"])
    return names


def _former_stems(site_file: Path) -> set[str]:
    """A log that was renamed with its site file still refers to north.audit/."""
    sent = (entry["sent"] for entry in AuditLog.of(site_file).entries() if entry.get("sent"))
    return {Path(path).parent.stem for path in sent}


def _were_used_together(file: Path, other: Path) -> bool:
    """Whether the site's log began before the other's ended, so that it did not take over."""
    own_times = [str(entry.get("time")) for entry in AuditLog.of(file).entries()]
    with suppress(InputError):
        other_times = [str(entry.get("time")) for entry in AuditLog.of(other).entries()]
        return bool(own_times and other_times) and own_times[0] < other_times[-1]
    return False

"""A hub: a folder of certificates and registered sites."""

import hashlib
import re
import secrets
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tomli_w
from pydantic import Field

from flower_tfl import limits
from flower_tfl.errors import InputError, warn
from flower_tfl.privacy.peers import as_pem, read_public_key
from flower_tfl.privacy.site_records import warn_if_unguarded
from flower_tfl.runtime.flower_internals.control import Control, connect
from flower_tfl.runtime.hub import credentials
from flower_tfl.storage import file_errors, read_text, staged_folder, write_file
from flower_tfl.study.settings import SETTINGS_FORMAT, Format, Settings, Text, Whole


class HubFile(Settings):
    """`host` and `port` are what the sites dial."""

    format: Format = SETTINGS_FORMAT
    host: Text
    port: Annotated[Whole, Field(ge=1, le=65535)]


def split_address(address: str) -> tuple[str, int]:
    found = re.fullmatch(r"([A-Za-z0-9.-]+):([0-9]{1,5})", address)
    if found is None or not 0 < int(found[2]) < 65536:
        raise InputError(
            f"the address {address!r} should be HOST:PORT, as in hub.example.org:8443."
        )
    return found[1], int(found[2])


@dataclass(frozen=True)
class Hub:
    folder: Path
    settings: HubFile

    @classmethod
    def create(cls, folder: Path, address: str) -> "Hub":
        host, port = split_address(address)
        if (folder / "hub.toml").exists():
            raise InputError(
                f"{folder} is a hub already, and the sites trust its certificate. Choose another "
                "folder."
            )
        with staged_folder(folder) as scratch:
            credentials.make_certificates(scratch, host)
            for name in ("analyst.token", "executor.secret"):
                write_file(scratch / name, secrets.token_hex(32), private=True)
            keys = {"format": SETTINGS_FORMAT, "host": host, "port": port}
            write_file(scratch / "hub.toml", tomli_w.dumps(keys))
        warn_if_unguarded(folder / "analyst.token")
        return cls.load(folder)

    @classmethod
    def load(cls, folder: Path) -> "Hub":
        if not (folder / "hub.toml").is_file():
            raise InputError(f"{folder} is not a hub. Make one with `flower-tfl hub init`.")
        return cls(folder.absolute(), HubFile.load(folder / "hub.toml"))

    @property
    def local_address(self) -> str:
        return f"127.0.0.1:{self.settings.port}"

    def sites(self, on_damage: Callable[[str], None] = warn) -> dict[str, bytes]:
        """The registered sites' public keys, by name. One damaged file shuts out no other site."""
        found = {}
        for path in sorted(self.folder.glob("sites/*.pub")):
            try:
                name, key = read_public_key(path)
                found[name] = as_pem(key)
            except InputError:
                if path.exists():
                    on_damage(f"{path} is not a site's key. Delete it, and add that site again.")
        return found

    def add_site(self, key_file: Path) -> str:
        name, key = read_public_key(key_file)
        for other, known in self.sites().items():
            if (other == name) != (known == as_pem(key)):
                raise InputError(
                    f"{key_file}: the hub has {other!r} with the same name or key. Run "
                    f"`flower-tfl hub remove` on it first."
                )
        write_file(self._key_file(name), read_text(key_file, limits.SETTINGS_BYTES))
        return name

    def remove_site(self, name: str) -> None:
        if not (file := self._key_file(name)).exists():
            raise InputError(
                f"{self.folder} has no site {name!r}. It has: {', '.join(self.sites())}."
            )
        with file_errors(file, "remove"):
            file.unlink()

    def _key_file(self, name: str) -> Path:
        return self.folder / "sites" / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.pub"

    def control(self, token: str | None = None) -> AbstractContextManager[Control]:
        authority = read_text(self.folder / "ca.crt", limits.SETTINGS_BYTES).encode()
        if token is None:
            token = read_text(self.folder / "analyst.token", limits.SETTINGS_BYTES).strip()
        return connect(self.local_address, authority, token)

"""A site's key pair, and whom it trusts: it seals for its peers, and accepts what they signed."""

import hashlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_ssh_private_key,
    load_ssh_public_key,
)

from flower_tfl import limits
from flower_tfl.errors import InputError, quoted
from flower_tfl.privacy.site_records import check_private, warn_if_unguarded
from flower_tfl.protocol.codec import check_reply
from flower_tfl.protocol.files import Sealed, hpke, read_message, seal, to_text, unseal
from flower_tfl.protocol.messages import Reply, Request
from flower_tfl.protocol.reasons import Reason
from flower_tfl.storage import file_errors, marked_encoding, read_text, write_file
from flower_tfl.study.settings import at

# A site's key pair. A hub knows the site by it, and so do its peers.


def make_key(site_file: Path, name: str, replace: bool = False) -> ec.EllipticCurvePublicKey:
    """Make the site's key pair, and write its .pub file, which ends with the site's name.

    An existing key is kept, or with `replace` set aside.
    """
    private = site_file.with_suffix(".key")
    if replace and private.exists():
        with file_errors(private, "read"):
            old = private.read_bytes()
        kept = f"{hashlib.sha256(old).hexdigest()[:16]}.key"
        write_file(_earlier(site_file) / kept, old, private=True)
    if replace or not private.exists():
        key = ec.generate_private_key(ec.SECP384R1())
        secret = key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
        write_file(private, secret, private=True)
        warn_if_unguarded(private.absolute())
    public = _usable_key(private, site_file).public_key()
    line = public.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    write_file(site_file.with_suffix(".pub"), f"{line} {name}\n")
    return public


def own_key(site_file: Path) -> ec.EllipticCurvePrivateKey:
    """The site's private key. Raises InputError if it is missing, damaged or readable by others."""
    path = site_file.with_suffix(".key")
    if not path.exists():
        raise InputError(
            f"{path} is missing. Run `flower-tfl site key {site_file}` first; or, if the site file "
            "was renamed, rename its .key file and its .sealed folder to match."
        )
    check_private(path)
    return _usable_key(path, site_file)


def earlier_keys(site_file: Path) -> list[ec.EllipticCurvePrivateKey]:
    """The keys that were replaced. They open replies that were on their way, and sign nothing.

    One that was replaced because it was damaged can open nothing, and is passed over.
    """
    keys = map(_read_private_key, sorted(_earlier(site_file).glob("*.key")))
    return [key for key in keys if key is not None]


def _earlier(site_file: Path) -> Path:
    return site_file.with_suffix(".sealed") / "earlier-keys"


def _usable_key(path: Path, site_file: Path) -> ec.EllipticCurvePrivateKey:
    key = _read_private_key(path)
    if key is None:
        raise InputError(
            f"{path}: not a usable key. Restore it from a backup; or run `flower-tfl site key "
            f"{site_file} --replace`, and give the new .pub file to the hub and the peers."
        )
    return key


def _read_private_key(path: Path) -> ec.EllipticCurvePrivateKey | None:
    """None if the file is damaged, or holds another kind of key."""
    with file_errors(path, "read"):
        content = path.read_bytes()
    text = content.decode(marked_encoding(content), "replace")
    try:
        key = load_ssh_private_key("\n".join(text.splitlines()).encode() + b"\n", None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        return None
    return key if isinstance(key, ec.EllipticCurvePrivateKey) else None


def read_public_key(path: Path) -> tuple[str, ec.EllipticCurvePublicKey]:
    """The site's name and the key in a .pub file."""
    try:
        kind, encoded, name = read_text(path, limits.SETTINGS_BYTES).strip().split(" ", 2)
        key = load_ssh_public_key(f"{kind} {encoded}".encode())
        if isinstance(key, ec.EllipticCurvePublicKey):
            return name, key
    except (ValueError, UnsupportedAlgorithm):
        pass
    raise InputError(
        f"{path}: not a site's public key. Give the .pub file from `flower-tfl site key`."
    )


def as_pem(key: ec.EllipticCurvePublicKey) -> bytes:
    """A public key in the form that Flower registers."""
    return key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def fingerprint(key: ec.EllipticCurvePublicKey) -> str:
    """A short digest of a key, for two people to compare aloud."""
    digest = hashlib.sha256(as_pem(key)).hexdigest()
    return " ".join(digest[start : start + 4] for start in range(0, 32, 4))


# Whom a site trusts: it seals what it sends for them, and accepts only what they have signed.
#
# Beside north.toml, north.sealed/ keeps in the clear whatever the site has sealed, and each reply
# that it has verified. So a stored round opens whatever becomes of anyone's key. A request to be
# answered is never taken from there: it must pass today's list of peers.


def opened_before(site_file: Path, sealed: Sealed) -> Request | Reply | None:
    """The clear copy of a sealed message, if the site has kept one."""
    with suppress(InputError):
        message = read_message(_clear_copy(site_file, sealed))
        if not isinstance(message, Sealed):
            return message
    return None


def _clear_copy(site_file: Path, sealed: Sealed) -> Path:
    return _folder(site_file, sealed.request_id) / f"{sealed.kind}-{sealed.digest}.json"


def _folder(site_file: Path, request_id: str) -> Path:
    return site_file.with_suffix(".sealed") / request_id[:24]


@dataclass(frozen=True)
class Peers:
    """The peers of the site `name`. `listed` is its [peers]; without any, nothing is sealed."""

    name: str
    site_file: Path
    listed: Mapping[str, str]

    def check(self) -> None:
        """Raise InputError unless every key can be used."""
        if self.listed:
            hpke()
            self.keys(self.listed)

    # As a source

    def verified_request(self, arrived: Request | Sealed) -> Request:
        """The request, if a peer signed it or the site lists none. Raises InputError otherwise."""
        if isinstance(arrived, Sealed):
            request = self._unsealed(arrived)
            assert isinstance(request, Request)
            return request
        if self.listed:
            raise InputError(
                "it is not signed, and this site answers only its [peers]. If its sender is one, "
                "that site must list this one under [peers] too, and make the request again."
            )
        return arrived

    def seal_reply(self, reply: Reply, request: Request) -> Reply | Sealed:
        return self._sealed(reply, [request.target]) if self.listed else reply

    # As the target

    def seal_request(self, request: Request) -> Request | Sealed:
        return self._sealed(request, self.listed) if self.listed else request

    def requires_signatures(self, request: Request) -> bool:
        """Whether replies must be signed: not in a round from before the site had peers."""
        return bool(self.listed) and _folder(self.site_file, request.request_id).exists()

    def verified_reply(self, arrived: Reply | Sealed, request: Request) -> Reply:
        """The reply, opened and checked against its request. Raises InputError if it fails."""
        reply = self.open(arrived) if isinstance(arrived, Sealed) else arrived
        assert isinstance(reply, Reply)
        if reply is arrived and self.requires_signatures(request):
            raise InputError(f"it is not signed, so anyone could have made it. {_why(reply)}")
        check_reply(reply, request)
        if isinstance(arrived, Sealed):
            write_file(_clear_copy(self.site_file, arrived), to_text(reply), private=True)
        return reply

    def open_request(self, arrived: Request | Sealed) -> Request:
        """A request to look at or to combine, and not to answer."""
        if isinstance(arrived, Request):
            return arrived
        request = self.open(arrived)
        assert isinstance(request, Request)
        write_file(_clear_copy(self.site_file, arrived), to_text(request), private=True)
        return request

    # As either

    def open(self, sealed: Sealed) -> Request | Reply:
        return opened_before(self.site_file, sealed) or self._unsealed(sealed)

    def _unsealed(self, sealed: Sealed) -> Request | Reply:
        """Verify a message against its sender's listed key, and decrypt it."""
        if sealed.sender not in self.listed and sealed.sender != self.name:
            raise InputError(
                f"it says that it is from {quoted([sealed.sender])}, which {self.site_file} does "
                "not list under [peers]. If you trust that site, get its .pub file from a person "
                "whom you know there, and list it."
            )
        private_keys = [own_key(self.site_file), *earlier_keys(self.site_file)]
        senders_key = self.keys([sealed.sender])[sealed.sender]
        return unseal(sealed, senders_key, self.name, private_keys)

    def _sealed(self, message: Request | Reply, names: Iterable[str]) -> Sealed:
        """Seal a message for these sites. Under the same keys it leaves as the same bytes."""
        keys = self.keys(names)
        text = to_text(message)
        recipients = {name: as_pem(key) for name, key in keys.items()}
        digest = hashlib.sha256(repr([text, recipients]).encode())
        path = _folder(self.site_file, message.request_id) / f"sent-{digest.hexdigest()}.json"
        with suppress(InputError):
            sealed_before = read_message(path)
            if isinstance(sealed_before, Sealed):
                return sealed_before
        sealed = seal(message, own_key(self.site_file), keys)
        write_file(_clear_copy(self.site_file, sealed), text, private=True)
        write_file(path, to_text(sealed), private=True)
        return sealed

    def keys(self, names: Iterable[str]) -> dict[str, ec.EllipticCurvePublicKey]:
        """These sites' public keys and the site's own, so that one list can serve a network."""
        keys = {self.name: own_key(self.site_file).public_key()}
        for name in sorted(set(names) - {self.name}):
            with at(f"{self.site_file}, [peers], {name!r}"):
                path = self.site_file.parent / Path(self.listed[name]).expanduser()
                owner, key = read_public_key(path)
                if owner != name or key in keys.values() or key.curve.name != "secp384r1":
                    raise InputError(
                        f"{path} is not a key of that site's own. Get the .pub file that "
                        "`flower-tfl site key` writes there."
                    )
            keys[name] = key
        return keys


def _why(reply: Reply) -> str:
    """Why a reply may be unsigned. A site that cannot open a request cannot seal its refusal."""
    site = quoted([reply.site])
    code = reply.content.code if isinstance(reply.content, Reason) else None
    if code == "bad_request":
        return f"It says that {site} could not read the request. Sealing needs flower-tfl 0.3.0."
    if code == "unverified_request":
        return (
            f"It says that {site} could not verify the request. Check that each site lists the "
            "other's present key under [peers]."
        )
    return f"Have {site} answer the sealed request, with this site under its [peers]."

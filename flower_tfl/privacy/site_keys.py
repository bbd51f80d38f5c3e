"""A site's key pair. A hub knows the site by it, and so do its peers."""

import hashlib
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
from flower_tfl.errors import InputError
from flower_tfl.privacy.secret import check_private, warn_if_unguarded
from flower_tfl.storage import file_errors, marked_encoding, read_text, write_file


def make_key(site_file: Path, name: str, replace: bool = False) -> ec.EllipticCurvePublicKey:
    """An existing key is kept, or with `replace` set aside. The .pub file ends with the name."""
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
    if not (path := site_file.with_suffix(".key")).exists():
        raise InputError(
            f"{path} is missing. Run `flower-tfl site key {site_file}` first; or, if the site file "
            "was renamed, rename its .key file and its .sealed folder to match."
        )
    check_private(path)
    return _usable_key(path, site_file)


def earlier_keys(site_file: Path) -> list[ec.EllipticCurvePrivateKey]:
    """They open replies that were on their way, and sign nothing.

    One that was replaced because it was damaged can open nothing, and is passed over.
    """
    keys = map(_read_private_key, sorted(_earlier(site_file).glob("*.key")))
    return [key for key in keys if key is not None]


def _earlier(site_file: Path) -> Path:
    return site_file.with_suffix(".sealed") / "earlier-keys"


def _usable_key(path: Path, site_file: Path) -> ec.EllipticCurvePrivateKey:
    if (key := _read_private_key(path)) is None:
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
    """And the name of its site."""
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
    """The form that Flower registers."""
    return key.public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def fingerprint(key: ec.EllipticCurvePublicKey) -> str:
    """For two people to compare aloud."""
    digest = hashlib.sha256(as_pem(key)).hexdigest()
    return " ".join(digest[start : start + 4] for start in range(0, 32, 4))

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
from flower_tfl.storage import read_text, write_file


def make_key(site_file: Path, name: str, replace: bool = False) -> ec.EllipticCurvePublicKey:
    """An existing key is kept, or with `replace` set aside. The .pub file ends with the name."""
    private = site_file.with_suffix(".key")
    if replace and private.exists():
        old = read_text(private, limits.SETTINGS_BYTES)
        kept = f"{hashlib.sha256(old.encode()).hexdigest()[:16]}.key"
        write_file(_earlier(site_file) / kept, old, private=True)
    if replace or not private.exists():
        key = ec.generate_private_key(ec.SECP384R1())
        secret = key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
        write_file(private, secret, private=True)
        warn_if_unguarded(private.absolute())
    public = _read_private_key(private).public_key()
    line = public.public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH).decode()
    write_file(site_file.with_suffix(".pub"), f"{line} {name}\n")
    return public


def own_key(site_file: Path) -> ec.EllipticCurvePrivateKey:
    if not (path := site_file.with_suffix(".key")).exists():
        raise InputError(f"{path} is missing. Run `flower-tfl site key {site_file}` first.")
    check_private(path)
    return _read_private_key(path)


def earlier_keys(site_file: Path) -> list[ec.EllipticCurvePrivateKey]:
    """They open replies that were on their way, and sign nothing."""
    return [_read_private_key(path) for path in sorted(_earlier(site_file).glob("*.key"))]


def _earlier(site_file: Path) -> Path:
    return site_file.with_suffix(".sealed") / "earlier-keys"


def _read_private_key(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = load_ssh_private_key(read_text(path, limits.SETTINGS_BYTES).encode(), None)
        if isinstance(key, ec.EllipticCurvePrivateKey):
            return key
    except (ValueError, TypeError, UnsupportedAlgorithm):
        pass
    raise InputError(f"{path}: not a usable key. Move it away to get a new one.")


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

"""The hub's certificate and the authority that signs it, with warnings of when they will end."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    load_pem_private_key,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.storage import read_text, staged_file, write_file

# The hub's certificate, and the authority that signs it, which is what the sites trust.


VALID_DAYS = 825
AUTHORITY_DAYS = 3653


def make_certificates(folder: Path, host: str) -> None:
    """Write a new hub's authority, and a certificate that it signs for this host."""
    make_authority(folder)
    renew(folder, host)


def make_authority(folder: Path) -> None:
    """Write a new ca.key and ca.crt.

    ca.crt also keeps the authority behind the hub's present certificate, which thus stays valid.
    """
    key = ec.generate_private_key(ec.SECP384R1())
    earlier = []
    if (folder / "server.crt").exists():
        earlier = [_issuer(folder)]
    name = _name(f"flower-tfl hub authority {x509.random_serial_number() % 16**8:08x}")
    builder = _builder(name, name, key, key, _in_days(AUTHORITY_DAYS))
    trusted = [builder.sign(key, hashes.SHA384()), *earlier]
    content = b"".join(certificate.public_bytes(Encoding.PEM) for certificate in trusted)
    with staged_file(folder / "ca.crt", content):
        write_file(folder / "ca.key", _as_pem(key), private=True)


def renew(folder: Path, host: str) -> bool:
    """Write a new server.key, then server.crt. Returns whether its authority has changed."""
    authority, signer = _signer(folder)
    has_new_authority = (folder / "server.crt").exists() and _issuer(folder) != authority
    key = ec.generate_private_key(ec.SECP384R1())
    end = min(_in_days(VALID_DAYS), authority.not_valid_after_utc)
    hosts = map(_general_name, dict.fromkeys([host, "127.0.0.1", "localhost"]))
    certificate = (
        _builder(authority.subject, _name("flower-tfl hub"), key, signer, end)
        .add_extension(x509.SubjectAlternativeName(hosts), False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), False)
        .sign(signer, hashes.SHA384())
    )
    with staged_file(folder / "server.crt", certificate.public_bytes(Encoding.PEM)):
        write_file(folder / "server.key", _as_pem(key), private=True)
    return has_new_authority


def _signer(folder: Path) -> tuple[x509.Certificate, ec.EllipticCurvePrivateKey]:
    """The newest authority and its private key. Raises InputError if they cannot sign."""
    way_out = f"Stop the hub, and run `flower-tfl hub renew {folder} --authority`."
    authority = read_certificates(folder / "ca.crt")[0]
    path = folder / "ca.key"
    if not path.exists():
        raise InputError(
            f"{path} is missing. If you keep it elsewhere, put it back. A hub made before version "
            f"0.3.0 has none, and needs a new authority. {way_out}"
        )
    try:
        key = load_pem_private_key(read_text(path, limits.SETTINGS_BYTES).encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if (
        not isinstance(key, ec.EllipticCurvePrivateKey)
        or key.public_key() != authority.public_key()
    ):
        raise InputError(
            f"{path} is not the key of ca.crt. Restore it, or make a new one. {way_out}"
        )
    if (folder / "server.crt").exists() and authority.not_valid_after_utc <= datetime.now(UTC):
        raise InputError(f"{folder / 'ca.crt'} has expired. {way_out}")
    return authority, key


def _issuer(folder: Path) -> x509.Certificate:
    """The authority in ca.crt that signed the hub's present certificate."""
    name = read_certificates(folder / "server.crt")[0].issuer
    for authority in read_certificates(folder / "ca.crt"):
        if authority.subject == name:
            return authority
    raise InputError(f"{folder}: ca.crt did not sign server.crt. Restore both from a backup.")


def _builder(
    issuer: x509.Name,
    subject: x509.Name,
    key: ec.EllipticCurvePrivateKey,
    signer: ec.EllipticCurvePrivateKey,
    end: datetime,
) -> x509.CertificateBuilder:
    """An unsigned certificate for `key`. It is an authority's if `key` is its own `signer`."""
    is_authority = key is signer
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(_in_days(-1))
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
    )


def _in_days(days: float) -> datetime:
    return datetime.now(UTC) + timedelta(days=days)


def _as_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def read_certificates(path: Path) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(read_text(path, limits.SETTINGS_BYTES).encode())
    except ValueError:
        raise InputError(
            f"{path}: not a certificate. Give the hub's ca.crt, or restore it."
        ) from None


def end_of(path: Path) -> datetime:
    """When the certificate in a file expires; of several, the latest."""
    return max(certificate.not_valid_after_utc for certificate in read_certificates(path))


# Warnings, at the hub and at a site, that a certificate will soon end.


NOTICE = timedelta(days=60)
AUTHORITY_NOTICE = timedelta(days=180)
"""Longer, since every site must install a file."""


def at_the_hub(folder: Path) -> list[str]:
    """Warnings for the hub's operator. Each counts the days left, so a new day has a new text."""
    renew = f"flower-tfl hub renew {folder}"
    server = end_of(folder / "server.crt")
    authority = end_of(folder / "ca.crt")
    warnings = []
    if when := _soon(authority, AUTHORITY_NOTICE):
        warnings.append(
            f"the hub's authority, ca.crt, {when}. Stop the hub, and run `{renew} --authority`."
        )
    if server < authority and (when := _soon(server, NOTICE)):
        warnings.append(f"the hub's certificate {when}. Run `{renew}`.")
    return warnings


def at_a_site(authority_file: Path, authority: datetime, server: datetime | None) -> list[str]:
    """Warnings for a site, from the ends of the authority and of the hub's certificate.

    `server` is None for an older hub, which does not say. Its certificate ends with its authority.
    """
    if when := _soon(authority, AUTHORITY_NOTICE):
        return [
            f"{authority_file} {when}. Ask the hub's operator for a new ca.crt, and then restart "
            "this node."
        ]
    if server is not None and (when := _soon(server, NOTICE)):
        return [f"the hub's certificate {when}. Ask its operator to run `flower-tfl hub renew`."]
    return []


def _soon(end: datetime, notice: timedelta) -> str:
    """Say when a certificate ends, if that is past or within the `notice`. Otherwise empty."""
    left = end - datetime.now(UTC)
    if left < timedelta(0):
        return f"expired on {end:%Y-%m-%d}"
    return f"expires on {end:%Y-%m-%d} (days left: {left.days})" if left < notice else ""

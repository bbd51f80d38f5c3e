"""The hub's certificates and the sites' keys."""

import ipaddress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
)
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from flower_tfl import limits
from flower_tfl.errors import InputError
from flower_tfl.storage import read_text, write_file

VALID_DAYS = 825


def make_certificates(folder: Path, host: str) -> None:
    """ca.crt, server.crt and server.key. The authority's own key signs once and is not kept."""
    authority_key, server_key = (ec.generate_private_key(ec.SECP384R1()) for _ in range(2))
    issuer = _name("flower-tfl hub authority")

    def certificate(
        subject: x509.Name, key: ec.EllipticCurvePrivateKey, is_authority: bool
    ) -> bytes:
        now = datetime.now(UTC)
        usage = x509.KeyUsage(True, False, False, False, False, is_authority, False, False, False)
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key())
        builder = (
            x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=VALID_DAYS))
            .add_extension(x509.BasicConstraints(is_authority, None), critical=True)
            .add_extension(usage, critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
            .add_extension(signer, False)
        )
        if not is_authority:
            hosts = map(_general_name, dict.fromkeys([host, "127.0.0.1", "localhost"]))
            builder = builder.add_extension(x509.SubjectAlternativeName(hosts), False)
            purpose = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
            builder = builder.add_extension(purpose, False)
        return builder.sign(authority_key, hashes.SHA384()).public_bytes(Encoding.PEM)

    write_file(folder / "server.crt", certificate(_name("flower-tfl hub"), server_key, False))
    write_file(folder / "ca.crt", certificate(issuer, authority_key, True))
    secret = server_key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    write_file(folder / "server.key", secret, private=True)


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _general_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def check_authority(path: Path) -> None:
    try:
        x509.load_pem_x509_certificate(read_text(path, limits.SETTINGS_BYTES).encode())
    except ValueError:
        raise InputError(f"{path}: not a certificate. Give the hub's ca.crt.") from None

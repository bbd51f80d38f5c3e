"""A running SuperLink takes up a renewed certificate, so that no study and no node is disturbed."""

import logging
import ssl
import threading
import time
from datetime import datetime
from pathlib import Path
from typing import Any

from cryptography import x509

from flower_tfl.runtime.flower_internals.patching import replace


class ServedCertificate:
    """`hub renew` writes the key first, so a new certificate always finds its own."""

    def __init__(self, folder: Path) -> None:
        self._certificate, self._key = folder / "server.crt", folder / "server.key"
        self._served = self._certificate.read_bytes()
        self.end = _end(self._served)

    def follow_renewals(self) -> None:
        from uvicorn import config

        create = config.create_ssl_context

        def create_and_watch(*arguments: Any, **options: Any) -> ssl.SSLContext:
            context = create(*arguments, **options)
            threading.Thread(target=self._watch, args=[context], daemon=True).start()
            return context

        replace(config, "create_ssl_context", create_and_watch)

    def _watch(self, context: ssl.SSLContext) -> None:
        while True:
            time.sleep(0.5)
            try:
                if (found := self._certificate.read_bytes()) != self._served:
                    self._served, trial = found, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                    for one in (trial, context):  # a failure would leave the real one unusable
                        one.load_cert_chain(self._certificate, self._key)
                    self.end = _end(found)
            except OSError as error:
                logging.getLogger("flower_tfl").error("Kept the earlier certificate: %s", error)


def _end(certificate: bytes) -> datetime:
    return x509.load_pem_x509_certificate(certificate).not_valid_after_utc

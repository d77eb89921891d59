"""The certificates for an `mqtts://` broker."""

import ssl
from collections.abc import Mapping
from typing import NamedTuple, Self

CA_FILE = "OWPF_BROKER_CA_FILE"
CERT_FILE = "OWPF_BROKER_CERT_FILE"
KEY_FILE = "OWPF_BROKER_KEY_FILE"


class Certificates(NamedTuple):
    """Paths of PEM files."""

    authority: str | None = None  # by default, those that the system trusts
    certificate: str | None = None
    key: str | None = None  # by default, in the certificate's file

    @classmethod
    def named_by(cls, variables: Mapping[str, str]) -> Self:
        return cls(*(variables.get(name) or None for name in (CA_FILE, CERT_FILE, KEY_FILE)))

    def context(self) -> ssl.SSLContext:
        """It always checks the broker's certificate and name. Raises ValueError."""
        try:
            context = ssl.create_default_context(cafile=self.authority)
        except OSError:
            raise ValueError(f"{CA_FILE}: {self.authority} is not a readable file of PEM certificates") from None
        if self.key and not self.certificate:
            raise ValueError(f"{KEY_FILE} needs the key's certificate in {CERT_FILE}")
        if self.certificate:
            try:
                context.load_cert_chain(self.certificate, self.key, password="")  # with none, it would prompt
            except OSError:
                raise ValueError(
                    f"{CERT_FILE} and {KEY_FILE}: {self.certificate} and {self.key or self.certificate} are not a "
                    "readable PEM certificate and its key, with no passphrase"
                ) from None
        return context

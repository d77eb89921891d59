"""Where the console listens, and the token that guards it."""

import ipaddress
import os
import socket
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from controller.site.errors import InputError

LOOPBACK, DEFAULT_PORT = "127.0.0.1", 8080
SHORTEST_TOKEN = 16


def listen(address: str | None) -> socket.socket:
    """By default on loopback, and on any free port if the usual one is taken. Raises InputError."""
    if address is None:
        with suppress(OSError):
            return socket.create_server((LOOPBACK, DEFAULT_PORT))
        return socket.create_server((LOOPBACK, 0))
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 65536):
        raise InputError(f"--http: '{address}' is not HOST:PORT; write it like {LOOPBACK}:{DEFAULT_PORT}")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host.strip("[]"), int(port)), family=family)
    except (OSError, TypeError) as error:
        reason = str(getattr(error, "strerror", None) or error).partition(" (while")[0]
        raise InputError(f"--http: cannot listen on {address} ({reason}); choose another address or port") from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}/" if ":" in host else f"http://{host}:{port}/"


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def read_token(variables: Mapping[str, str] = os.environ) -> str | None:
    """From OWPF_CONSOLE_TOKEN, or the file that OWPF_CONSOLE_TOKEN_FILE names. Raises InputError."""
    place, token = "OWPF_CONSOLE_TOKEN", variables.get("OWPF_CONSOLE_TOKEN") or None
    if not token and (path := variables.get("OWPF_CONSOLE_TOKEN_FILE")):
        place = f"OWPF_CONSOLE_TOKEN_FILE: {path}"
        try:
            token = Path(path).read_text(encoding="utf-8").strip()
        except (OSError, UnicodeDecodeError):
            raise InputError(f"{place}: is not a readable UTF-8 text file; check its path and permissions") from None
    if token is not None and (len(token) < SHORTEST_TOKEN or not all("!" <= letter <= "~" for letter in token)):
        raise InputError(
            f"{place}: a token needs {SHORTEST_TOKEN} or more ASCII characters and no spaces; "
            "make one with `openssl rand -hex 16`"
        )
    return token

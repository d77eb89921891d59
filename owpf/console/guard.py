"""Decides who may ask what, before any route sees the request."""

import base64
import secrets
from contextlib import suppress
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from owpf.console.listener import is_loopback

OPEN_PATHS = ("/healthz", "/readyz")
MAX_BODY_BYTES = 4096
_PROXY_HEADERS = ("forwarded", "x-forwarded-for", "x-forwarded-host", "x-real-ip")
_SET_A_TOKEN = "set OWPF_CONSOLE_TOKEN or OWPF_CONSOLE_TOKEN_FILE, and restart the daemon"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """`is_local` says that the console listens on loopback only."""

    def __init__(self, app: ASGIApp, token: str | None, is_local: bool) -> None:
        self._app, self._token, self._is_local = app, token, is_local

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                headers["Cache-Control"] = "no-cache" if "etag" in headers else "no-store"
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, is_read = Headers(scope=scope), scope["method"] in ("GET", "HEAD")
        if is_read and scope["path"] in OPEN_PATHS:
            return None
        if _is_from_another_page(headers) and not (is_read and _is_following_a_link(scope, headers)):
            return _refuse(403, "Requests from other web pages are refused")
        if is_read and self._is_local and _is_addressed_locally(headers):
            return None
        if not self._token:
            what = "Reading from another address" if is_read else "An action"
            return _refuse(403, f"{what} needs a token, and none is set; {_SET_A_TOKEN}")
        if not secrets.compare_digest(_offered(headers, allow_basic=is_read), self._token.encode()):
            challenge = 'Basic realm="owpf: any name, and the token as the password"' if is_read else "Bearer"
            return _refuse(401, "The token is missing or wrong", {"WWW-Authenticate": challenge})
        length = headers.get("content-length", "")
        if not is_read and not (length.isdecimal() and int(length) <= MAX_BODY_BYTES):
            return _refuse(413, f"Send a body of at most {MAX_BODY_BYTES} bytes, with its Content-Length")
        return None


def _is_from_another_page(headers: Headers) -> bool:
    if relation := headers.get("sec-fetch-site"):
        return relation not in ("same-origin", "none")
    return "origin" in headers and headers["origin"].partition("://")[2] != headers.get("host")


def _is_following_a_link(scope: Scope, headers: Headers) -> bool:
    return scope["path"] == "/" and headers.get("sec-fetch-dest") == "document"


def _is_addressed_locally(headers: Headers) -> bool:
    """A page that has pointed its own name at loopback still sends that name. A proxy speaks for someone else."""
    with suppress(ValueError):
        host = urlsplit(f"//{headers.get('host', '')}").hostname or ""
        return is_loopback(host) and not any(name in headers for name in _PROXY_HEADERS)
    return False


def _offered(headers: Headers, allow_basic: bool) -> bytes:
    """A browser sends a Basic password again by itself, whichever page asks, so that is never enough to act."""
    scheme, _, value = headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and allow_basic:
        with suppress(ValueError):
            return base64.b64decode(value).partition(b":")[2]
    return value.strip().encode() if scheme.lower() == "bearer" else b""


def _refuse(status: int, detail: str, headers: dict[str, str] | None = None) -> JSONResponse:
    return JSONResponse({"detail": detail}, status, headers)

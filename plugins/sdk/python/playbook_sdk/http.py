"""HTTP and HTTPS requests, which need a `net` grant. A redirect is returned, and not followed.

    answer = http.request("POST", url, json={"text": "hi"}).success().json()

    with open("model.bin", "rb") as file:
        http.request("PUT", url, body=file).success()

    with http.stream("GET", url) as response, open("copy.bin", "wb") as file:
        shutil.copyfileobj(response.success(), file)

Outside playbook, as in a unit test, the function `test_server` answers each request.
"""

import io
import json as jsonlib
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, Callable, Optional, Union

from .errors import Error
from .values import encode

if sys.platform == "wasi":
    from .wasi_http import exchange

Body = Union[bytes, bytearray, str, IO[bytes], Iterable[bytes]]

CHUNK = 64 << 10
MAX_RESPONSE_BYTES = 64 << 20
_NO_JSON: Any = object()


@dataclass
class Request:
    """A request as `test_server` gets it."""

    method: str
    url: str
    headers: dict[str, str]
    body: bytes


@dataclass
class Response:
    status: int
    body: bytes = b""
    # Names are in lower case, and the values of a repeated header are joined with ", ".
    headers: dict[str, str] = field(default_factory=dict)

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")

    def json(self) -> Any:
        try:
            return jsonlib.loads(self.body)
        except ValueError as error:
            raise Error(f"the response is not JSON: {error}") from None

    def success(self) -> "Response":
        """Returns the response if its status is from 200 to 299, and otherwise raises `Error`."""
        if not 200 <= self.status < 300:
            raise Error(f"the server answered {self.status}: {self.text.strip()[:200]}")
        return self


class StreamedResponse(io.BufferedReader):
    """A response that is read like a binary file. A body that breaks off raises `Error`."""

    def __init__(self, status: int, headers: dict[str, str], body: Any) -> None:
        super().__init__(body, CHUNK)
        self.status = status
        self.headers = headers

    def success(self) -> "StreamedResponse":
        """Returns the response if its status is from 200 to 299, and otherwise raises `Error`."""
        if not 200 <= self.status < 300:
            with self:
                Response(self.status, self.read(4096)).success()
        return self


test_server: Optional[Callable[[Request], Response]] = None


def request(
    method: str,
    url: str,
    *,
    headers: Optional[dict[str, str]] = None,
    body: Body = b"",
    json: Any = _NO_JSON,
    max_response_bytes: int = MAX_RESPONSE_BYTES,
) -> Response:
    """Sends a request as `stream` does, and reads the whole response."""
    with stream(method, url, headers=headers, body=body, json=json) as response:
        whole = bytearray()
        while piece := response.read(CHUNK):
            whole += piece
            if len(whole) > max_response_bytes:
                message = f"the response is longer than {max_response_bytes} bytes"
                raise Error(message, "read it with `http.stream`")
        return Response(response.status, bytes(whole), response.headers)


def stream(
    method: str,
    url: str,
    *,
    headers: Optional[dict[str, str]] = None,
    body: Body = b"",
    json: Any = _NO_JSON,
) -> StreamedResponse:
    """Sends a request, and returns as soon as the response's headers have come.

    `body` is bytes, text, a binary file, or an iterable of bytes. The last two are streamed. An
    iterable is sent in chunks, unless `headers` has its `content-length`.
    """
    method = method.upper()
    fields = {name.lower(): str(value) for name, value in (headers or {}).items()}
    if json is not _NO_JSON:
        if body:
            raise TypeError("a request takes `body` or `json`, and not both")
        body = encode(json)
        fields.setdefault("content-type", "application/json")
    pieces, length = _pieces(body)
    if length is not None and (length or method not in ("GET", "HEAD")):
        fields["content-length"] = str(length)
    if "content-length" in fields:
        pieces = _exactly(pieces, int(fields["content-length"]))
    if sys.platform == "wasi":
        return StreamedResponse(*exchange(method, url, fields, pieces, MAX_RESPONSE_BYTES))
    elif test_server:
        answer = test_server(Request(method, url, fields, b"".join(pieces)))
        return StreamedResponse(answer.status, answer.headers, io.BytesIO(answer.body))
    else:
        raise Error("only playbook can send a request", "set `http.test_server` first")


def _pieces(body: Any) -> tuple[Iterator[bytes], Optional[int]]:
    """Returns the pieces of a body, and its length if that is known."""
    if isinstance(body, (str, bytes, bytearray)):
        body = io.BytesIO(body.encode() if isinstance(body, str) else body)
    if isinstance(body, (dict, io.TextIOBase)):
        raise TypeError("`body` takes bytes: give data as `json`, and open a file with 'rb'")
    if not hasattr(body, "read"):
        return iter(body), None
    length = None
    if hasattr(body, "seekable") and body.seekable():
        start = body.tell()
        length = body.seek(0, io.SEEK_END) - start
        body.seek(start)
    return iter(lambda: body.read(CHUNK), b""), length


def _exactly(pieces: Iterator[bytes], length: int) -> Iterator[bytes]:
    total = 0
    for piece in pieces:
        total += len(piece)
        if total > length:
            break
        yield piece
    if total != length:
        raise Error(f"the request's body does not have the {length} bytes that were announced")

"""Sends a request through the host's `wasi:http` interface."""

import io
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Callable, Optional
from urllib.parse import urlsplit

from componentize_py_types import Err, Ok
from wit_world.imports import outgoing_handler, poll, streams
from wit_world.imports import wasi_http_types as types

from .errors import Error

CHUNK = 64 << 10
# The data of a `bytes` object starts this far into it. The basic size includes a final zero byte.
BYTES_HEADER = bytes.__basicsize__ - 1
REASONS: dict[type, str] = {
    types.ErrorCode_HttpRequestDenied: "the request is not allowed",
    types.ErrorCode_DestinationIpProhibited: "the address is not allowed",
    types.ErrorCode_DnsError: "the name does not resolve",
    types.ErrorCode_ConnectionRefused: "the connection failed",
    types.ErrorCode_TlsCertificateError: "the server's certificate is not trusted",
    types.ErrorCode_HttpRequestUriInvalid: "the URL is not valid",
}


def exchange(
    method: str, url: str, headers: dict[str, str], pieces: Iterator[bytes], max_ahead: int
) -> tuple[int, dict[str, str], io.RawIOBase]:
    """Returns the response's status, headers and body."""
    request = _outgoing(method, url, headers)
    body = request.body()
    response = _Response(max_ahead)
    try:
        try:
            response.future = response.handles.enter_context(outgoing_handler.handle(request, None))
        except Err as error:
            raise _request_error(error.value) from None
        is_sent = False
        try:
            with body.write() as output:
                is_sent = all(response.send(piece, output) for piece in pieces)
        finally:
            # Dropping an unfinished body ends the connection, so that waits for the response's end.
            if not is_sent:
                response.handles.enter_context(body)
        if is_sent:
            types.OutgoingBody.finish(body, None)
        response.receive()
    except BaseException:
        response.close()
        raise
    return response.status, response.headers, response


class _Response(io.RawIOBase):
    """A response, which may start to come before the request has been sent."""

    future: types.FutureIncomingResponse

    def __init__(self, max_ahead: int) -> None:
        # The host insists that a resource is dropped before the one that it came from.
        self.handles = ExitStack()
        self.status = 0
        self.headers: dict[str, str] = {}
        self.stream: Optional[streams.InputStream] = None
        # What has come and has not been read yet.
        self.ahead = bytearray()
        self.max_ahead = max_ahead
        self.has_ended = False

    def send(self, piece: bytes, output: streams.OutputStream) -> bool:
        """Sends a piece of the request. Returns false if the server wants no more."""
        piece = bytes(memoryview(piece))
        start = 0
        while start < len(piece):
            try:
                room = min(output.check_write(), len(piece) - start)
                # `io.wit` says why the bytes are passed by their address.
                output.write((id(piece) + BYTES_HEADER + start, room))
            except Err:
                # A refused request closes its body, and the response has the reason.
                return False
            start += room
            if not room:
                self.wait(output)
            if self.status >= 300:
                return False
        return True

    def wait(self, output: streams.OutputStream) -> None:
        """Waits for room, and reads meanwhile: a server that answers as it reads waits for us."""
        with output.subscribe() as writable:
            if self.has_ended:
                return writable.block()
            with (self.stream or self.future).subscribe() as readable:
                poll.poll([writable, readable])
                if not readable.ready():
                    return
        if self.stream:
            self.keep(self.stream.read)
        else:
            self.receive()
        if len(self.ahead) > self.max_ahead:
            raise Error(f"the server sent over {self.max_ahead} bytes before it had the request")

    def receive(self) -> None:
        """Waits for the response's status and headers."""
        if self.stream:
            return
        with self.future.subscribe() as answered:
            answered.block()
        answer = self.future.get()
        if not isinstance(answer, Ok):
            raise Error("no response came")
        if not isinstance(answer.value, Ok):
            raise _request_error(answer.value.value)
        response = self.handles.enter_context(answer.value.value)
        self.status = response.status()
        with response.headers() as fields:
            for name, value in fields.entries():
                earlier = f"{self.headers[name]}, " if name in self.headers else ""
                self.headers[name] = earlier + value.decode(errors="replace")
        body = self.handles.enter_context(response.consume())
        self.stream = self.handles.enter_context(body.stream())

    def keep(self, read: Callable[[int], bytes]) -> None:
        try:
            self.ahead += read(CHUNK)
        except Err as error:
            if not isinstance(error.value, streams.StreamError_Closed):
                why = error.value.value.to_debug_string()
                raise Error(f"the response broke off: {why}") from None
            self.has_ended = True

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while self.stream and not self.ahead and not self.has_ended:
            self.keep(self.stream.blocking_read)
        count = min(len(buffer), len(self.ahead))
        buffer[:count] = self.ahead[:count]
        del self.ahead[:count]
        return count

    def close(self) -> None:
        self.handles.close()
        super().close()


def _outgoing(method: str, url: str, headers: dict[str, str]) -> types.OutgoingRequest:
    bad_url = Error(
        f"`{url}` is not an HTTP URL", "write it like `https://host/path`, with spaces as `%20`"
    )
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https"):
        raise bad_url
    fields = types.Fields()
    for name, value in headers.items():
        try:
            fields.append(name, value.encode())
        except Err:
            hint = "a value is one line, and `Host` and `Connection` are playbook's to set"
            raise Error(f"the header `{name}` cannot be sent", hint) from None
    request = types.OutgoingRequest(fields)
    try:
        request.set_method(types.Method_Other(method))
    except Err:
        raise Error(f"`{method}` is not an HTTP method") from None
    try:
        request.set_scheme(types.Scheme_Https() if parts.scheme == "https" else types.Scheme_Http())
        request.set_authority(parts.netloc)
        request.set_path_with_query((parts.path or "/") + (parts.query and f"?{parts.query}"))
    except Err:
        raise bad_url from None
    return request


def _request_error(code: types.ErrorCode) -> Error:
    if isinstance(code, types.ErrorCode_InternalError) and code.value:
        return Error(code.value)
    name = type(code).__name__.removeprefix("ErrorCode_")
    return Error(REASONS.get(type(code), f"the request failed ({name})"))

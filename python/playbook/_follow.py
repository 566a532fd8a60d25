"""Follows a running binary: prints its output, and collects its events."""

from __future__ import annotations

import codecs
import json
import os
import selectors
import signal
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from ._echo import Echo, show
from ._values import with_floats

Event = dict[str, Any]

# Output events are kept up to this many bytes, since a step may print more than memory holds.
_MAX_KEPT_OUTPUT = 64 << 20
_MAX_KEPT_ERRORS = 8000


class Follower:
    """Reads a run that was started with `--json -`. All happens on the caller's thread, so that
    Jupyter shows the output in the caller's cell."""

    def __init__(
        self, process: subprocess.Popen[bytes], on_event: Callable[[Event], object] | None
    ) -> None:
        assert process.stdout and process.stderr
        self.events: list[Event] = []
        self.errors = ""
        """The end of the binary's stderr."""
        self._process = process
        self._on_event = on_event
        self._echo = Echo()
        self._partial_line = bytearray()
        self._output_bytes = 0
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        self._selector = selectors.PollSelector()
        self._selector.register(process.stdout, selectors.EVENT_READ, self._read_events)
        self._selector.register(process.stderr, selectors.EVENT_READ, self._read_errors)

    def wait(self) -> int:
        """Returns the exit code. Any exception, such as KeyboardInterrupt, stops the run, and is
        raised once the run has cleaned up."""
        try:
            return self._follow()
        except BaseException:
            self._on_event = None
            self._stop()
            raise

    def _stop(self) -> None:
        while True:
            # A second signal makes the binary kill the steps that are slow to end.
            self._process.send_signal(signal.SIGINT)
            try:
                self._follow()
                return
            except KeyboardInterrupt:
                continue
            except Exception:
                # The first exception may have lost a part of a line, or our stdout may be closed.
                self._process.communicate()
                return

    def _follow(self) -> int:
        while self._selector.get_map():
            for key, _ in self._selector.select():
                if chunk := os.read(key.fd, 1 << 16):
                    key.data(chunk)
                else:
                    self._selector.unregister(key.fileobj)
        return self._process.wait()

    def _read_errors(self, chunk: bytes) -> None:
        text = self._decoder.decode(chunk)
        self.errors = (self.errors + text)[-_MAX_KEPT_ERRORS:]
        show(text, sys.stderr)

    def _read_events(self, chunk: bytes) -> None:
        self._partial_line += chunk
        if b"\n" in chunk:
            *lines, self._partial_line = self._partial_line.split(b"\n")
            for line in lines:
                self._take(json.loads(line), len(line))

    def _take(self, event: Event, size: int) -> None:
        for key in event.keys() & {"parameters", "result", "values"}:
            event[key] = with_floats(event[key])
        is_output = event["type"] == "output"
        self._output_bytes += size * is_output
        if not is_output or self._output_bytes <= _MAX_KEPT_OUTPUT:
            self.events.append(event)
        self._echo.take(event)
        if self._on_event:
            self._on_event(event)

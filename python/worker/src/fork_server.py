"""Forks a worker for each request. src/action/python/fork_server.rs is the other end."""

import _signal  # type: ignore[import-not-found]
import os
import sys

# Our modules must not be found among the user's files, nor hide those from the step.
path, sys.path = sys.path, [folder for folder in sys.path if folder.startswith(sys.base_prefix)]
known = set(sys.modules)
import _socket  # noqa: E402
import select  # noqa: E402

sys.path = path
for name in set(sys.modules) - known:
    del sys.modules[name]

# A request brings the child's stdout, stderr, requests and answers, and the pipe for its reports.
DESCRIPTORS = 5
INTEGER_BYTES = 4


class ForkServer:
    def __init__(self, control: int) -> None:
        os.set_inheritable(control, False)
        self.control = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM, 0, control)
        # By each child's id, the pipe on which the agent waits for its status.
        self.reporters: dict[int, int] = {}

    def serve(self, requests: int, answers: int) -> None:
        """Returns only in a child, in which the two descriptors are then its own channel."""
        wakeups, waker = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        old_waker = _signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
        old_handler = _signal.signal(_signal.SIGCHLD, lambda *_: None)
        poller = select.poll()
        poller.register(wakeups, select.POLLIN)
        poller.register(self.control, select.POLLIN)
        is_open = True
        while is_open or self.reporters:
            for ready, _ in poller.poll():
                if ready == wakeups:
                    os.read(wakeups, 4096)
                    self.report_exits()
                elif not (descriptors := self.receive()):
                    is_open = False
                    poller.unregister(self.control)
                elif self.fork(descriptors, [1, 2, requests, answers]):
                    _signal.set_wakeup_fd(old_waker)
                    _signal.signal(_signal.SIGCHLD, old_handler or _signal.SIG_DFL)
                    os.close(wakeups)
                    os.close(waker)
                    return
        # Each child has run the `atexit` handlers of the imports, as its own.
        os._exit(0)

    def receive(self) -> list[int]:
        """The descriptors of the next request, or none once the agent is done."""
        room = _socket.CMSG_SPACE(DESCRIPTORS * INTEGER_BYTES)
        _, parts, _, _ = self.control.recvmsg(1, room)
        return [descriptor for _, _, data in parts for descriptor in memoryview(data).cast("i")]

    def fork(self, descriptors: list[int], places: list[int]) -> bool:
        """Returns true in the child."""
        *streams, reporter = descriptors
        child = os.fork()
        if child:
            self.reporters[child] = reporter
            unused = streams
        else:
            os.setsid()
            for stream, place in zip(streams, places):
                os.dup2(stream, place, inheritable=place <= 2)
            report(reporter, os.getpid())
            unused = descriptors + list(self.reporters.values())
        for descriptor in unused:
            os.close(descriptor)
        return not child

    def report_exits(self) -> None:
        for child in list(self.reporters):
            ended, status = os.waitpid(child, os.WNOHANG)
            if ended:
                reporter = self.reporters.pop(child)
                report(reporter, ~status)
                os.close(reporter)

    def close(self) -> None:
        self.control.close()


def report(reporter: int, number: int) -> None:
    try:  # noqa: SIM105
        os.write(reporter, number.to_bytes(INTEGER_BYTES, "little", signed=True))
    except BrokenPipeError:
        # The agent has given the child up.
        pass

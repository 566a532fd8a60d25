"""The fork server, which forks a worker for each request of the agent.

The agent's side is crates/agent/src/actions/python/fork_server.rs.
"""

import _signal  # type: ignore[import-not-found]
import os
import sys

# The server's imports must not be found among the user's files, nor hide those files from the step.
path = sys.path
sys.path = [folder for folder in sys.path if folder.startswith(sys.base_prefix)]
known = set(sys.modules)
import _socket  # noqa: E402
import select  # noqa: E402

sys.path = path
for name in set(sys.modules) - known:
    del sys.modules[name]

# A request carries the child's stdout, stderr, request pipe and answer pipe, and the status pipe.
DESCRIPTORS = 5
INTEGER_BYTES = 4
MAX_INTEGER = 2**31 - 1


class ForkServer:
    def __init__(self, control: int) -> None:
        os.set_inheritable(control, False)
        self.control = _socket.socket(_socket.AF_UNIX, _socket.SOCK_STREAM, 0, control)
        # For each child's process id, this holds the pipe on which the agent waits for its status.
        self.status_pipes: dict[int, int] = {}

    def serve(self, requests: int, answers: int) -> None:
        """Returns only in a child, whose own pipes then replace `requests` and `answers`."""
        wakeups, waker = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        old_waker = _signal.set_wakeup_fd(waker, warn_on_full_buffer=False)
        old_handler = _signal.signal(_signal.SIGCHLD, lambda *_: None)
        poller = select.poll()
        poller.register(wakeups, select.POLLIN)
        poller.register(self.control, select.POLLIN)
        is_open = True
        while is_open or self.status_pipes:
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
        # The server skips the `atexit` handlers of the imports, since each child has run them.
        os._exit(0)

    def receive(self) -> list[int]:
        """Returns the descriptors of the next request, or an empty list once the agent is done."""
        buffer_size = _socket.CMSG_SPACE(DESCRIPTORS * INTEGER_BYTES)
        _, parts, _, _ = self.control.recvmsg(1, buffer_size)
        return [descriptor for _, _, data in parts for descriptor in memoryview(data).cast("i")]

    def fork(self, descriptors: list[int], targets: list[int]) -> bool:
        """Forks a child whose streams get the numbers in `targets`. Returns true in the child."""
        *streams, status_pipe = descriptors
        child = os.fork()
        if child:
            self.status_pipes[child] = status_pipe
            unused = streams
        else:
            os.setsid()
            for stream, target in zip(streams, targets):
                os.dup2(stream, target, inheritable=target <= 2)
            report(status_pipe, os.getpid())
            unused = descriptors + list(self.status_pipes.values())
        for descriptor in unused:
            os.close(descriptor)
        return not child

    def report_exits(self) -> None:
        for child in list(self.status_pipes):
            ended, status, usage = os.wait4(child, os.WNOHANG)
            if ended:
                status_pipe = self.status_pipes.pop(child)
                report(status_pipe, ~status, min(usage.ru_maxrss, MAX_INTEGER))
                os.close(status_pipe)

    def close(self) -> None:
        self.control.close()


def report(status_pipe: int, *numbers: int) -> None:
    message = b"".join(number.to_bytes(INTEGER_BYTES, "little", signed=True) for number in numbers)
    try:  # noqa: SIM105
        os.write(status_pipe, message)
    except BrokenPipeError:
        # The agent has stopped waiting for the child.
        pass

"""A rate limiter that counts in Redis, so that all its processes agree."""

import socket


class Limiter:
    def __init__(self, host: str, most: int, window_ms: int) -> None:
        self.address = (host, 6379)
        self.most = most
        self.window_ms = window_ms

    def allows(self, user: str) -> bool:
        count = self.ask("INCR", user)
        if count == 1:
            self.ask("PEXPIRE", user, str(self.window_ms))
        return count <= self.most

    def ask(self, *words: str) -> int:
        """Sends a command whose answer is a number."""
        parts = [f"${len(word.encode())}\r\n{word}\r\n" for word in words]
        with socket.create_connection(self.address) as server, server.makefile() as answers:
            server.sendall(f"*{len(parts)}\r\n{''.join(parts)}".encode())
            return int(answers.readline()[1:])

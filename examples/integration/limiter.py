"""A rate limiter that counts in Redis, so that several processes share one count."""

import socket


class Limiter:
    def __init__(self, host: str, limit: int, window_ms: int) -> None:
        self.address = (host, 6379)
        self.limit = limit
        self.window_ms = window_ms

    def allows(self, user: str) -> bool:
        count = self.send("INCR", user)
        if count == 1:
            self.send("PEXPIRE", user, str(self.window_ms))
        return count <= self.limit

    def send(self, *words: str) -> int:
        """Sends a command to Redis, and returns its integer reply."""
        parts = [f"${len(word.encode())}\r\n{word}\r\n" for word in words]
        with socket.create_connection(self.address) as server, server.makefile() as replies:
            server.sendall(f"*{len(parts)}\r\n{''.join(parts)}".encode())
            return int(replies.readline()[1:])

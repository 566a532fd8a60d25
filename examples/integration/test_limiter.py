import os
import time
import unittest

from limiter import Limiter

HOST = os.environ["REDIS_HOST"]


class LimiterTest(unittest.TestCase):
    def test_two_limiters_share_one_count(self) -> None:
        first, second = (Limiter(HOST, limit=2, window_ms=60_000) for _ in range(2))
        answers = [first.allows("ada"), second.allows("ada"), first.allows("ada")]
        self.assertEqual(answers, [True, True, False])

    def test_the_count_expires(self) -> None:
        limiter = Limiter(HOST, limit=1, window_ms=50)
        self.assertTrue(limiter.allows("grace"))
        time.sleep(0.2)
        self.assertTrue(limiter.allows("grace"))

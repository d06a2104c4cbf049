"""The client's half of the contract in measuring.py, for Python."""

from __future__ import annotations

import asyncio
import os
import sys
import time
from array import array
from collections.abc import Awaitable, Callable
from typing import Any


async def run(echo: Callable[[bytes], Awaitable[Any]], body_of: Callable[[Any], bytes]) -> None:
    in_flight, size, warm_up, measured = map(int, sys.argv[3:])
    print("started", flush=True)
    start, times = time.monotonic() + warm_up / 1000, array("f")
    end = start + measured / 1000

    async def worker() -> None:
        body, sent = os.urandom(size), time.monotonic()
        while sent < end:
            assert body_of(await echo(body)) == body
            if start <= (now := time.monotonic()) < end:
                times.append(now - sent)
            sent = now

    await asyncio.gather(*(worker() for _ in range(in_flight)))
    last = sorted(times[-(1 << 16) :])
    print(len(times), *(1e6 * last[int(share * len(last))] for share in (0.5, 0.99)))

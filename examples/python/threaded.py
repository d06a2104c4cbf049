"""A client for code without asyncio. It calls `tchannel echo` at the address given."""

import sys

from tchannel.sync import TChannel

with TChannel("client", known_peers=[sys.argv[1]]) as channel:
    future = channel.raw("echo", "echo", b"Hello, Ada!", timeout=5.0)
    print(future.result().body.decode())

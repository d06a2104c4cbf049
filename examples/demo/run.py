"""Sends one request through services in Node, Python, Go and C. `make demo` runs this.

Each service prints its hop, and serves until its standard input closes. Only the first call has a
timeout: the others inherit what is left of it.
"""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from tchannel.sync import TChannel

HERE = Path(__file__).parent
BUILT = HERE.parent.parent / "build/bin/examples"


def start(stack: ExitStack, *command: object) -> str:
    """Starts a service, and returns its address."""
    arguments = [str(part) for part in command]
    service = subprocess.Popen(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    stack.enter_context(service)
    assert service.stdout is not None
    line: str = service.stdout.readline()
    if not line.startswith("listening on "):
        raise SystemExit(f"{arguments} did not start")
    return line.split()[-1]


def main() -> None:
    with ExitStack() as stack:
        warehouse = start(stack, BUILT / "demo/warehouse")
        stock = start(stack, BUILT / "go/stock", warehouse)
        orders = start(stack, sys.executable, HERE / "orders.py", stock)
        shop = start(stack, "node", HERE / "shop.mjs", orders)

        client = stack.enter_context(TChannel("customer"))
        print("customer calls shop::buy with a timeout of 5000 ms", flush=True)
        response = client.json("shop", "buy", {"item": "teapot"}, hostport=shop, timeout=5).result()
        print("customer gets", response.body)


main()

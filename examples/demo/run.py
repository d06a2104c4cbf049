"""Sends one request through services in Node, Python, Go and C. `make demo` runs this.

Each service prints its hop, and serves until its standard input closes. Only the first call has a
timeout: the others inherit what is left of it. The trace goes to a file, which is then drawn, or to
the collector that the environment names. An argument is the seconds to wait before the call, in
which the services can register with SkyWalking 6.
"""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from tchannel import tracing
from tchannel.sync import TChannel

HERE = Path(__file__).parent
IDL = HERE / "warehouse.thrift"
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
        warehouse = start(stack, BUILT / "demo/warehouse", IDL)
        stock = start(stack, BUILT / "go/stock", warehouse, IDL)
        orders = start(stack, sys.executable, HERE / "orders.py", stock)
        shop = start(stack, "node", HERE / "shop.mjs", orders)

        client = stack.enter_context(TChannel("customer"))
        time.sleep(float(sys.argv[1]) if sys.argv[1:] else 0)
        print("customer calls shop::buy with a timeout of 5000 ms", flush=True)
        with tracing.span("go shopping") as span:
            call = client.json("shop", "buy", {"item": "teapot"}, hostport=shop, timeout=5)
            print("customer gets", call.result().body)
    tracing.flush()
    print(flush=True)
    if "SW_AGENT_COLLECTOR_BACKEND_SERVICES" in os.environ:
        print("trace", span.trace_id)
    else:
        draw = [sys.executable, "-m", "tchannel", "trace", os.environ["TCHANNEL_TRACE_FILE"]]
        subprocess.run(draw, check=True)


with tempfile.NamedTemporaryFile(suffix=".jsonl") as spans:
    os.environ["TCHANNEL_TRACE_FILE"] = spans.name
    main()

"""Times one Python library. run.py has the contract."""

import importlib
import sys
import time
from collections.abc import Callable


def microseconds(action: Callable[[], object], seconds: float) -> float:
    start, count = time.perf_counter(), 0
    while (elapsed := time.perf_counter() - start) < seconds:
        for _ in range(20):
            action()
        count += 20
    return elapsed / count * 1e6


library, path, hex_digits, seconds = sys.argv[1:]
module = importlib.import_module("tchannel.thrift" if library == "ours" else "thriftrw")
idl, data = module.load(path), bytes.fromhex(hex_digits)
codec = module if library == "ours" else idl
order = codec.loads(idl.Order, data)
assert codec.dumps(order) == data
for action in (lambda: codec.dumps(order), lambda: codec.loads(idl.Order, data)):
    microseconds(action, float(seconds) / 2)
    print(microseconds(action, float(seconds)))

"""The examples, the demo and the benchmark's programs run."""

import re
import subprocess
import sys

import pytest
from harness import BIN, ROOT, Server, run

EXAMPLES = ROOT / "examples"
GREETING = "Hello, Ada!\n"
PROGRAMS = {
    "python": [sys.executable, EXAMPLES / "python/greeter.py"],
    "python-threaded": [sys.executable, EXAMPLES / "python/threaded.py"],
    "python-thrift": [sys.executable, EXAMPLES / "python/with_thrift.py"],
    "node-thrift": ["node", EXAMPLES / "node/thrift.mjs"],
    "go-thrift": [BIN / "examples/go/thrift"],
    "node": ["node", EXAMPLES / "node/greeter.mjs"],
    "c": [BIN / "examples/c/greeter"],
    "c-event-loop": [BIN / "examples/c/event_loop"],
    "go": [BIN / "examples/go/greeter"],
    "rust": [BIN / "example-greeter"],
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_example(name):
    with Server([BIN / "tchannel", "echo"]) as echo:
        assert run(*PROGRAMS[name], echo.address) == GREETING


def test_the_demo_prints_each_hop_with_the_inherited_deadline():
    output = subprocess.check_output(
        [sys.executable, EXAMPLES / "demo/run.py"], stderr=subprocess.STDOUT, text=True
    )
    hops = re.findall(r"^  (\w+) .*, (\d+) ms left", output, re.M)
    assert [language for language, _ in hops] == ["Node", "Python", "Go", "C"]
    assert all(0 < int(left) <= 5005 for _, left in hops)
    assert "'hops': ['Node', 'Python', 'Go', 'C']" in output
    rows = re.findall(r"^[█·]{30} +\d+ ms  ( *)(\w+)", output, re.M)
    assert [len(indent) for indent, _ in rows] == [*range(0, 20, 2)]
    assert [name for _, name in rows[2:9:2]] == ["shop", "orders", "stock", "warehouse"]


def test_every_benchmark_program_completes_calls():
    names = "floor pypi grpcio python npm grpc-js node tchannel-go grpc-go go c rust"
    names += " rust-pooled"
    options = "--repeats=1", "--warm-up=0", "--seconds=1", "--load=one"
    output = run(sys.executable, "-m", "bench.run", *options, *names.split(), cwd=ROOT)
    rates = re.findall(r"^\| [^|]+ \| ([\d,]+) \(", output, re.M)
    assert len(rates) == 13 and "0" not in rates


def test_the_tracing_benchmark_completes_calls_and_counts_their_segments():
    options = "--repeats=1", "--warm-up-turns=0", "--turns=15"
    output = run(sys.executable, "-m", "bench.tracing", *options, cwd=ROOT)
    rates = re.findall(r"^\| [^|]+ \| ([\d,]+) \(", output, re.M)
    arrived = re.findall(r"\| (\d+)% \(", output)
    assert (len(rates), len(arrived)) == (4, 2) and "0" not in rates + arrived


def test_the_thrift_benchmark_agrees_with_thriftrw_on_the_bytes():
    assert run(sys.executable, ROOT / "bench/thrift/run.py", "0.01", "1").count("x |") == 4

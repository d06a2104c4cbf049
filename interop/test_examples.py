"""The examples, the demo, the README's code and the benchmark's programs run."""

import re
import shutil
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
    names = "floor pypi grpcio python npm grpc-js node tchannel-go grpc-go go c rust rust-pooled node-traced"
    options = "--repeats=1", "--warm-up=0", "--seconds=1", "--load=one"
    output = run(sys.executable, "-m", "bench.run", *options, *names.split(), cwd=ROOT)
    rates = re.findall(r"^\| [^|]+ \| ([\d,]+) \(", output, re.M)
    assert len(rates) == 14 and "0" not in rates


def test_the_thrift_benchmark_agrees_with_thriftrw_on_the_bytes():
    assert run(sys.executable, ROOT / "bench/thrift/run.py", "0.01", "1").count("x |") == 4


def readme_sample(language, page="README.md"):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)[1]


@pytest.mark.parametrize(("page", "output"), [("streaming", GREETING.upper()), ("http", GREETING)])
def test_the_programs_in_the_manual(page, output):
    python, js = (readme_sample(language, f"docs/{page}.md") for language in ("python", "js"))
    assert run(sys.executable, "-c", python) == output
    assert run("node", "--input-type=module", "-e", js, cwd=ROOT) == output


def test_the_program_on_the_ttheader_page():
    program = readme_sample("python", "docs/ttheader.md")
    assert run(sys.executable, "-c", program, cwd=ROOT) == GREETING


@pytest.mark.timeout(900)
def test_pip_installs_the_repository_from_another_folder(tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    python = tmp_path / "venv/bin/python"
    run(python, "-m", "pip", "install", ROOT, cwd=tmp_path)
    assert run(python, "-c", readme_sample("python"), cwd=tmp_path) == GREETING
    (package,) = tmp_path.glob("venv/lib/*/site-packages/tchannel")
    assert (package / "py.typed").exists() and (package / "_native.pyi").exists()


@pytest.mark.timeout(900)
@pytest.mark.parametrize("how", ["--install-links=false", "--install-links=true"])
def test_npm_installs_the_repository_from_another_folder(tmp_path, how):
    (tmp_path / "package.json").write_text("{}")
    # The install has to build the addon itself.
    addon = ROOT / "bindings-node/tchannel.node"
    shutil.move(addon, tmp_path / "built-before")
    try:
        run("npm", "install", how, ROOT, cwd=tmp_path)
        (tmp_path / "sample.mjs").write_text(readme_sample("js"))
        assert run("node", "sample.mjs", cwd=tmp_path) == GREETING
    finally:
        if not addon.exists():
            shutil.move(tmp_path / "built-before", addon)

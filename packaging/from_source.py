"""The installs that compile the engine. `make test-install` runs this."""

import subprocess

import pytest
from installing import GREETING, ROOT, npm_install, package, pip_install, run

pytestmark = pytest.mark.timeout(1800)
URL = ROOT.as_uri()


@pytest.fixture(autouse=True)
def share_the_dependencies(monkeypatch):
    monkeypatch.setenv("CARGO_TARGET_DIR", str(ROOT / "build/from-source"))


def test_pip_from_the_sdist(tmp_path):
    pip_install(tmp_path, package("tchannel_rs-*.tar.gz"))


def test_pip_from_git(tmp_path):
    pip_install(tmp_path, f"git+{URL}")


def test_npm_from_git(tmp_path):
    npm_install(tmp_path, f"git+{URL}")


def test_cargo_install_from_git(tmp_path):
    run(tmp_path, "cargo", "install", "--locked", "--root", ".", "--git", URL, "tchannel-cli")
    command = tmp_path / "bin/tchannel"
    with subprocess.Popen([command, "echo"], stdout=subprocess.PIPE, text=True) as echo:
        try:
            peer = echo.stdout.readline().split()[-1]
            assert "Ada" in run(tmp_path, command, "call", "-p", peer, "echo", "echo", '"Ada"')
        finally:
            echo.kill()


def test_a_crate_that_depends_on_ours_from_git(tmp_path):
    run(tmp_path, "cargo", "init", "--name", "greeter", "--vcs", "none")
    run(tmp_path, "cargo", "add", "--git", URL, "tchannel-rs")
    run(tmp_path, "cargo", "add", "tokio", "serde", "-F", "tokio/full,serde/derive")
    (tmp_path / "src/main.rs").write_text((ROOT / "examples/rust/src/main.rs").read_text())
    assert run(tmp_path, "cargo", "run", "--release") == GREETING


def test_pip_from_a_path(tmp_path):
    pip_install(tmp_path, ROOT)


@pytest.mark.parametrize("how", ["--install-links=false", "--install-links=true"])
def test_npm_from_a_path(tmp_path, how):
    checkout = tmp_path / "checkout"
    run(tmp_path, "git", "clone", "-q", URL, checkout)
    (tmp_path / "user").mkdir()
    npm_install(tmp_path / "user", how, checkout)

"""What a reload of the router's files keeps, and what it takes away."""

import json
import signal

import pytest
from harness import run
from mesh import TCHANNEL, Authority, Router, echo, eventually, route, tls_flags, tls_table

from tchannel import TChannel, errors

EMPTY = {
    "nothing": b"",
    "white-space": b" \t\r\n\n",
    "utf-8-bom": b"\xef\xbb\xbf",
    "utf-16": "\r\n".encode("utf-16"),
}
each_empty_file = pytest.mark.parametrize("empty", EMPTY.values(), ids=EMPTY)


def config_is_ok(router):
    return "tchannel_router_config_ok 1\n" in router.get("/metrics")


@each_empty_file
@pytest.mark.parametrize("hangup", [False, True], ids=["polled", "sighup"])
async def test_an_emptied_file_keeps_the_routes_and_the_policy(empty, hangup, tmp_path):
    with echo() as backend:
        config = "advertise.networks = []\n" + route("echo", backend.address)
        with Router(tmp_path, config) as router:
            router.file.write_bytes(empty)
            if hangup:
                router.process.send_signal(signal.SIGHUP)
            eventually(lambda: "routes.toml is empty" in router.log())
            assert not config_is_ok(router)
            async with TChannel("intruder", known_peers=[router.address]) as client:
                assert (await client.raw("echo", "echo", b"x")).body == b"x"
                with pytest.raises(errors.BadRequestError, match="may not advertise"):
                    await client.advertise([router.address])
            router.reload("version = 1")
            assert config_is_ok(router) and router.peers("echo") == []


@each_empty_file
def test_an_empty_file_passes_the_check(empty, tmp_path):
    (tmp_path / "routes.toml").write_bytes(empty)
    assert run(TCHANNEL, "router", "--check", "--config", tmp_path / "routes.toml") == ""


def test_a_file_may_be_empty_until_it_has_had_content(tmp_path):
    with Router(tmp_path, "") as router:
        router.reload("\n")
        assert config_is_ok(router)
        router.reload(route("echo", "127.0.0.1:1"))
        router.file.write_text("")
        eventually(lambda: not config_is_ok(router))
        assert router.peers("echo") == ["127.0.0.1:1"]


@each_empty_file
def test_an_emptied_peer_file_keeps_its_last_list(empty, tmp_path):
    file = tmp_path / "peers.json"
    file.write_text(json.dumps(["127.0.0.1:1"]))
    with Router(tmp_path, route("echo", "file://peers.json")) as router:
        eventually(lambda: router.peers("echo"))
        file.write_bytes(empty)
        eventually(lambda: "cannot read the peer file" in router.log())
        assert router.peers("echo") == ["127.0.0.1:1"]


def test_new_networks_remove_the_instances_that_they_refuse(tmp_path):
    listed = route("echo", "127.0.0.1:1")
    with Router(tmp_path, listed) as router, echo("--advertise", router.address) as backend:
        router.reload("advertise.networks = ['127.0.0.0/8']\n" + listed)
        assert router.peers("echo") == ["127.0.0.1:1", backend.address]
        router.reload("advertise.networks = ['192.0.2.0/24']\n" + listed)
        assert router.peers("echo") == ["127.0.0.1:1"]
        assert f'removed {backend.address} from "echo"' in router.log()


def test_new_certificate_names_remove_or_rename_instances(tmp_path):
    authority = Authority(tmp_path)
    own = authority.issue("127.0.0.1")
    tls = tls_table("client_tls", own) + tls_table("server_tls", own)
    with (
        Router(tmp_path, tls) as router,
        echo("--advertise", router.address, *tls_flags(authority.issue("echo.test"))) as named,
        echo("--advertise", router.address, *tls_flags(authority.issue("other.test"))) as other,
    ):
        router.reload("advertise.certificates = ['*']\n" + tls)
        assert router.peers("echo") == sorted([named.address, other.address])
        router.reload("advertise.certificates = ['{service}.test']\n" + tls)
        assert router.peers("echo") == [f"{named.address}?tls=echo.test"]
        call = [TCHANNEL, "call", "-p", router.address, *tls_flags(own)]
        assert '"hi"' in run(*call, "echo", "echo", '"hi"')
        router.reload("advertise.certificates = []\n" + tls)
        assert router.peers("echo") == []

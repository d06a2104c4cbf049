"""Routers that share their registry through a real etcd."""

import asyncio
import contextlib
import signal

import pytest
from harness import Peer
from mesh import Authority, Etcd, Load, Router, echo, eventually, free_port, soon, tls_table

from tchannel import TChannel

PREFIX = "kitex/registry-etcd"
DATA = {"arg": {"b1": True, "s2": "é", "i3": 7}}


@pytest.fixture
def etcd(tmp_path):
    with Etcd(tmp_path) as etcd:
        yield etcd


@pytest.fixture
def routers(etcd, tmp_path):
    # The second has to get past a member that is down.
    members = etcd.url, f"http://127.0.0.1:{free_port()},{etcd.url}"
    with contextlib.ExitStack() as stack:
        yield [stack.enter_context(Router(tmp_path, "", "--etcd", urls)) for urls in members]


def test_an_advertisement_is_shared_in_kitexs_layout(etcd, routers):
    with echo("--advertise", routers[0].address) as backend:
        eventually(lambda: routers[1].peers("echo") == [backend.address])
        entry = {"network": "tcp", "address": backend.address, "weight": 10}
        expected = {f"{PREFIX}/echo/{backend.address}": {**entry, "tags": {"protocol": "tchannel"}}}
        assert etcd.entries() == expected
        backend.process.terminate()
        eventually(lambda: routers[1].peers("echo") == [] == routers[0].peers("echo"))
        assert etcd.entries() == {}


def test_a_kitex_service_that_registers_itself_is_found(etcd, routers):
    for key, value in ("peer/junk", "{"), ("peer/x", '{"address": "a:1?plain"}'), ("junk", "{}"):
        etcd.post("put", key=f"{PREFIX}/{key}", value=value)
    with Peer("kitex", "ttheader", etcd.url) as kitex, Peer("npm") as client:
        eventually(lambda: routers[1].peers("peer") == [f"ttheader://{kitex.address}"])
        assert client.call_json(routers[1], "Call", {}, DATA, "thrift")[2] == {
            "success": DATA["arg"]
        }
        kitex.process.terminate()
        eventually(lambda: routers[1].peers("peer") == [])
    assert f"ignored {PREFIX}/peer/junk in etcd" in routers[1].log()


@pytest.mark.parametrize(("how", "retry_on"), [(signal.SIGTERM, None), (signal.SIGKILL, "c")])
async def test_losing_one_of_two_routers_loses_no_call(routers, how, retry_on):
    with contextlib.ExitStack() as stack:
        # They know only the router that goes.
        backends = [
            stack.enter_context(echo("--delay", "1", "--advertise", routers[0].address))
            for _ in range(3)
        ]
        await soon(lambda: len(routers[1].peers("echo")) == len(backends))
        async with TChannel("client", known_peers=[router.address for router in routers]) as client:
            async with Load.of(lambda: client.raw("echo", "echo", retry_on=retry_on)) as load:
                routers[0].process.send_signal(how)
                await asyncio.to_thread(routers[0].process.wait)
            assert load.failures == {}


async def test_routes_outlast_etcd_and_it_catches_up(etcd, routers):
    with echo("--advertise", routers[0].address) as old:
        await soon(lambda: routers[1].peers("echo"))
        etcd.stop()
        await soon(lambda: "tchannel_router_etcd_up 0\n" in routers[1].get("/metrics"))
        with echo("--advertise", routers[0].address) as new:
            both = sorted([old.address, new.address])
            assert (routers[0].peers("echo"), routers[1].peers("echo")) == (both, [old.address])
            async with TChannel("client", known_peers=[routers[1].address]) as client:
                assert (await client.raw("echo", "echo", b"x")).body == b"x"
            etcd.start()
            await soon(lambda: routers[1].peers("echo") == both)


async def test_a_lease_lasts_while_any_router_hears_of_it(etcd, tmp_path):
    with Router(tmp_path, "advertise.ttl = '2s'", "--etcd", etcd.url) as router:  # noqa: SIM117
        with echo("--advertise", router.address):
            async with TChannel("renewed", advertise_interval=0.2) as channel:
                await channel.advertise([router.address])
                await soon(lambda: len(etcd.entries()) == 2)
                revision = etcd.post("range", key="x")["header"]["revision"]
                await soon(lambda: router.peers("echo") == [])
                await asyncio.sleep(1)
                assert router.peers("renewed") == [channel.hostport]
                # Only the expiry has been written.
                assert int(etcd.post("range", key="x")["header"]["revision"]) == int(revision) + 1


def test_etcd_with_mutual_tls(tmp_path):
    ca, certificate, key = files = Authority(tmp_path).issue("127.0.0.1")
    flags = (
        "--client-cert-auth",
        "--trusted-ca-file",
        ca,
        "--cert-file",
        certificate,
        "--key-file",
        key,
    )
    with Etcd(tmp_path, *flags, scheme="https") as etcd, contextlib.ExitStack() as stack:
        config = tls_table("etcd_tls", files)
        first, second = (
            stack.enter_context(Router(tmp_path, config, "--etcd", etcd.url)) for _ in "ab"
        )
        backend = stack.enter_context(echo("--advertise", first.address))
        eventually(lambda: second.peers("echo") == [backend.address])


LOOPBACK = "advertise.networks = ['127.0.0.0/8']"
ELSEWHERE = "advertise.networks = ['192.0.2.0/24']"


def test_a_new_policy_removes_only_what_this_router_took(etcd, routers):
    kitex = '{"network": "tcp", "address": "127.0.0.1:1", "weight": 10, "tags": null}'
    etcd.post("put", key=f"{PREFIX}/echo/127.0.0.1:1", value=kitex)
    with (
        echo("--advertise", routers[0].address) as own,
        echo("--advertise", routers[1].address) as other,
    ):
        eventually(lambda: all(len(router.peers("echo")) == 3 for router in routers))
        routers[0].reload(LOOPBACK)
        assert own.address in routers[0].peers("echo")
        routers[0].reload(ELSEWHERE)
        left = [other.address, "ttheader://127.0.0.1:1"]
        eventually(lambda: routers[0].peers("echo") == left == routers[1].peers("echo"))
        assert set(etcd.entries()) == {
            f"{PREFIX}/echo/{at}" for at in (other.address, "127.0.0.1:1")
        }


async def test_a_removal_by_a_new_policy_waits_for_etcd(etcd, routers):
    router = routers[0]
    with echo("--advertise", router.address) as backend:
        async with TChannel("leaver") as leaver:
            await leaver.advertise([routers[1].address])
            await soon(lambda: routers[1].peers("echo") == [backend.address])
            await soon(lambda: router.peers("leaver"))
            etcd.stop()
            await soon(lambda: "tchannel_router_etcd_up 0\n" in router.get("/metrics"))
            router.reload(ELSEWHERE)
            router.reload(LOOPBACK)
            # A later, ordinary removal is given up, and its instance returns.
            body = {"services": [{"serviceName": "leaver"}]}
            await leaver.json("hyperbahn", "unad", body, hostport=router.address)
            assert router.peers("leaver") == []
            await soon(lambda: router.peers("leaver"))
            assert router.peers("echo") == []
            etcd.start()
            await soon(lambda: routers[1].peers("echo") == [])
            assert router.peers("echo") == []


def test_lines_about_bad_entries_are_limited(etcd, tmp_path):
    for number in range(80):
        etcd.post("put", key=f"{PREFIX}/peer/{number}", value="{")
    with Router(tmp_path, "", "--etcd", etcd.url) as router:
        eventually(lambda: "30 more lines about the registry were dropped" in router.log())
        assert router.log().count(f"ignored {PREFIX}/peer/") == 50

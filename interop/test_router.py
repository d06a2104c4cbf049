"""`tchannel router`, between real peers."""

import asyncio
import contextlib
import json
import signal
import ssl
import struct
import urllib.error
from dataclasses import astuple

import pytest
from harness import (
    BIN,
    BUSY,
    CANCELLED,
    DECLINED,
    ROOT,
    TIMEOUT,
    UBER,
    At,
    Peer,
    assert_echoes,
    pattern,
    run,
)  # fmt: skip
from mesh import (
    TCHANNEL,
    Authority,
    Load,
    Member,
    Router,
    echo,
    eventually,
    free_port,
    route,
    soon,
    tls_flags,
    tls_table,
)  # fmt: skip
from prometheus_client.parser import text_string_to_metric_families as parse_metrics

from tchannel import TChannel, errors, thrift, tracing

idl = thrift.load(ROOT / "interop/simple.thrift", service="peer")
DATA = {"arg": {"b1": True, "s2": "é", "i3": 7}}
ADVERTISERS = {
    "npm": ["node", ROOT / "interop/npm/hyperbahn.js"],
    "pypi": [ROOT / "build/peer-python/bin/python", ROOT / "interop/pypi/advertiser.py"],
    "go": [BIN / "interop/go/advertiser"],
}


def test_ubers_libraries_advertise_and_call_each_other(tmp_path):
    with contextlib.ExitStack() as stack:
        router = stack.enter_context(Router(tmp_path))
        services = {
            name: stack.enter_context(Member([*command, router.address]))
            for name, command in ADVERTISERS.items()
        }
        for caller in services.values():
            for name in (name for name in services if services[name] is not caller):
                assert caller.ask("call", name) == f"ok {name} hello"
        for name in "npm", "go":
            assert services[name].ask("discover", "pypi") == f"ok {services['pypi'].address}"
        assert services["npm"].ask("unadvertise") == "ok"
        assert "knows no peer" in services["pypi"].ask("call", "npm")
        assert "npm has no peer" in services["npm"].ask("discover", "npm")


@pytest.fixture(
    scope="module",
    params=[*((a, b) for a in UBER for b in UBER), ("rust", "rust")],
    ids="-calls-".join,
)
def through(request, tmp_path_factory):
    """The router adds a trace's header, so a first frame that was full has to be split."""
    folder = tmp_path_factory.mktemp("router")
    with Peer(request.param[0]) as client, Peer(request.param[1]) as server:
        traced = {"TCHANNEL_TRACE_FILE": str(folder / "trace")}
        with Router(folder, route("peer", server.address), env=traced) as router:
            yield client, router, server


def test_frames_of_any_length_go_through(through):
    client, router, _ = through
    for length in (0, 10, *range(65_300, 65_490, 21), 70_000, 3_000_000):
        assert_echoes(client, router, b"hd", pattern(length))
    assert_echoes(client, router, pattern(200_000), pattern(10))


def test_schemes_and_errors_go_through(through):
    client, router, _ = through
    assert client.call_json(router, "jecho", {"k": "v"}, {"a": 1}) == ("ok", {"k": "v"}, {"a": 1})
    assert client.call_json(router, "Call", {"k": "v"}, DATA, "thrift")[2] == {
        "success": DATA["arg"]
    }
    assert client.call(router, "fail", b"h", b"b") == ("failed", b"h", b"b")
    assert client.call(router, "busy").code == BUSY
    assert client.call(router, "hang", timeout=100).code == TIMEOUT
    assert client.call(router, "echo", service="nobody").code == DECLINED


@pytest.mark.parametrize("name", UBER)
async def test_a_wrong_checksum_ends_no_other_call(name, tmp_path):
    def frame(kind, id, payload):
        return struct.pack(">HBxI8x", 16 + len(payload), kind, id) + payload

    def chunks(*parts):
        return b"".join(struct.pack(">H", len(part)) + part for part in parts)

    wrong, head = b"\3bad!", struct.pack(">I25x", 500) + b"\4peer\2\2as\3raw\2cn\1c"
    frames = [
        frame(1, 1, b"\0\2\0\0"),
        frame(3, 2, b"\0" + head + wrong + chunks(b"echo", b"", b"x")),
        frame(3, 3, b"\1" + head + wrong + chunks(b"echo", b"", b"x")),
        frame(0x13, 3, b"\0" + wrong + chunks(b"y")),
    ]
    with Peer(name) as server, Router(tmp_path, route("peer", server.address)) as router:
        async with TChannel("client", known_peers=[router.address], drain_timeout=0) as client:
            bystander = asyncio.ensure_future(client.raw("peer", "hang"))
            await asyncio.to_thread(server.expect_event, "hang")
            reader, writer = await asyncio.open_connection(*router.address.split(":"))
            writer.write(b"".join(frames))
            kinds = []
            for _ in range(3):
                size, kind = struct.unpack(">HB", await reader.readexactly(3))
                kinds.append(kind)
                await reader.readexactly(size - 3)
            writer.close()
            assert kinds == [2, 0xFF, 0xFF]
            assert (await client.raw("peer", "echo", b"x")).body == b"x"
            assert not bystander.done()
            bystander.cancel()


@pytest.mark.parametrize("name", ["rust", "tchannel-go"])
def test_a_cancel_is_forwarded(name, tmp_path):
    with (
        Peer(name) as client,
        Peer(name) as server,
        Router(tmp_path, route("peer", server.address)) as router,
    ):
        assert client.call(router, "hang", cancel_after=300).code == CANCELLED
        server.expect_event("hang")
        server.expect_event("cancelled")


def test_a_stream_to_a_slow_reader_is_paced(tmp_path):
    with (
        Peer("rust") as client,
        Peer("rust") as server,
        Router(tmp_path, route("peer", server.address)) as router,
    ):
        assert client.stream(router, "mirror", 4000, pause=500) == (
            "ok",
            b"h",
            b"%d" % (4000 * 100_400),
        )
        assert router.peak_mib() < 64


@pytest.mark.parametrize("name", UBER)
@pytest.mark.parametrize(("server", "mode"), [("kitex", "ttheader"), ("volo", "default")])
def test_an_old_client_reaches_a_ttheader_service(name, server, mode, tmp_path):
    with Peer(name) as client, Peer(server, mode) as server:  # noqa: SIM117
        with Router(tmp_path, route("peer", f"ttheader://{server.address}")) as router:
            for text in "é", "x" * 200_000:
                data = {**DATA["arg"], "s2": text}
                result = client.call_json(router, "Call", {"k": "v"}, {"arg": data}, "thrift")
                assert result == ("ok", {"k": "v"}, {"success": data})
            thrown = client.call_json(router, "Simple", {}, {}, "thrift")
            assert (thrown[0], thrown[2]) == ("failed", {"simpleErr": {"message": "boom"}})
            assert "a Thrift peer takes thrift" in client.call(router, "echo").message


@pytest.mark.parametrize("name", UBER)
@pytest.mark.parametrize(
    ("client", "mode"), [("kitex", "ttheader"), ("kitex", "default"), ("volo", "default")]
)
def test_a_ttheader_client_reaches_an_old_service(name, client, mode, tmp_path):
    with Peer(client, mode) as client, Peer(name) as server:
        config = route("peer", server.address, more="idl_service = 'SimpleService'")
        with Router(tmp_path, f"default_service = 'peer'\n{config}") as router:
            headers = {} if (client.name, mode) == ("kitex", "default") else {"k": "v"}
            result = client.call_json(router, "Call", headers, DATA, "thrift")
            assert result == ("ok", headers, {"success": DATA["arg"]})
            assert client.call_json(router, "Simple", {}, {}, "thrift")[0] == "failed"


def test_the_bridge_carries_origin_deadline_and_errors(tmp_path):
    with Peer("python") as client, Peer("kitex", "ttheader") as kitex:
        with Router(tmp_path, route("peer", f"ttheader://{kitex.address}")) as router:
            assert client.fleet(router, "Act", "origin") == ("ok", "L,C,I,A,1,2")
            assert client.fleet(router, "Act", "refuse") == ("failed", "404 gone v")
            assert "boom" in client.fleet(router, "Act", "boom").message
            assert client.fleet(router, "Act", "hang", timeout=300).code == TIMEOUT
            kitex.expect_event("hang")
            kitex.expect_event("cancelled")
        with Router(tmp_path, route("peer", client.address)) as router:
            assert kitex.fleet(router, "Act", "origin") == ("ok", "L,C,I,A,1,2")
            assert kitex.fleet(router, "Act", "refuse") == ("failed", "404 gone v")
            assert kitex.fleet(router, "Notify", "told")[0] == "ok"
            client.expect_event("told")


@pytest.mark.parametrize("into", ["", "ttheader://"])
@pytest.mark.parametrize("out", ["", "ttheader://"])
def test_the_router_has_a_span_between_its_peers(into, out, tmp_path):
    file = tmp_path / "trace.jsonl"
    env = {name: {"TCHANNEL_TRACE_FILE": str(file), "SW_AGENT_NAME": name} for name in "abc"}
    with Peer("rust", env=env["a"]) as client, Peer("rust", env=env["c"]) as server:
        with Router(tmp_path, route("peer", out + server.address), env=env["b"]) as router:
            assert client.fleet(At(into + router.address), "Act", "origin")[0] == "ok"
            router.process.terminate()
            router.finish()
        client.finish()
        server.finish()
    a, b, c = sorted(map(json.loads, file.read_text().splitlines()), key=lambda s: s["service"])
    assert [span["spanType"] for span in b["spans"]] == ["Entry", "Exit"]
    for parent, child in (a, b), (b, c):
        assert child["spans"][0]["refs"][0]["parentTraceSegmentId"] == parent["traceSegmentId"]


@pytest.mark.parametrize("into", ["", "ttheader://"])
@pytest.mark.parametrize("out", ["", "ttheader://"])
async def test_a_router_that_reports_nothing_hands_a_long_trace_header_on(into, out, tmp_path):
    sw8 = tracing.Sw8(True, "t" * 40, "s" * 32, 2, "服务" * 20, "i", "/é" * 60, "h:80")
    async with TChannel("peer") as channel:
        channel.thrift.register(idl.Fleet, method="Act")(lambda _: tracing.inject()["sw8"])
        channel.listen()
        with Router(tmp_path, route("peer", out + channel.hostport)) as router:
            call = channel.thrift(
                idl.Fleet.Act(""), {"sw8": sw8.format()}, hostport=into + router.address
            )
            assert astuple(tracing.Sw8.parse((await call).body)) == astuple(sw8)


@contextlib.contextmanager
def three_backends(tmp_path, way):
    """The backends, and the peers that lead to them."""
    with contextlib.ExitStack() as stack:
        backends = [stack.enter_context(echo("--delay", "1")) for _ in range(3)]
        peers = [
            ("ttheader://" if "ttheader" in way else "") + backend.address for backend in backends
        ]
        if "router" in way:
            peers = [stack.enter_context(Router(tmp_path, route("echo", *peers))).address]
        yield backends, peers


@pytest.mark.parametrize("way", ["direct", "router", "ttheader", "router-ttheader"])
@pytest.mark.parametrize(("how", "retry_on"), [(signal.SIGTERM, None), (signal.SIGKILL, "c")])
async def test_losing_a_backend_under_load_loses_no_call(way, how, retry_on, tmp_path):
    method = thrift.load(ROOT / "cli/src/echo.thrift", service="echo").Echo.echo
    with three_backends(tmp_path, way) as (backends, peers):
        async with TChannel("client", known_peers=peers) as client:

            async def call():
                if "ttheader" in way:
                    assert (await client.thrift(method(b"x"), retry_on=retry_on)).body == b"x"
                else:
                    assert (await client.raw("echo", "echo", b"x", retry_on=retry_on)).body == b"x"

            async with Load.of(call) as load:
                backends[0].process.send_signal(how)
                await asyncio.to_thread(backends[0].process.wait)
            assert load.failures == {}


@pytest.mark.parametrize("way", ["direct", "router"])
async def test_a_call_that_may_have_run_is_not_repeated_unasked(way, tmp_path):
    with three_backends(tmp_path, way) as (backends, peers):
        async with TChannel("client", known_peers=peers) as client:
            async with Load.of(lambda: client.raw("echo", "echo")) as load:
                backends[0].process.send_signal(signal.SIGSTOP)
                await asyncio.sleep(0.2)
                backends[0].process.kill()
            assert 0 < load.failures.total() <= 32
            assert all(backends[0].address in message for message in load.failures)


@pytest.mark.parametrize("way", ["direct", "router"])
async def test_backup_requests_get_past_a_stopped_backend(way, tmp_path):
    with three_backends(tmp_path, way) as (backends, peers):
        async with TChannel("client", known_peers=peers) as client:
            async with Load.of(lambda: client.raw("echo", "echo", backup=True)) as load:
                backends[0].process.send_signal(signal.SIGSTOP)
            assert load.failures == {}


async def test_a_stalled_backend_holds_up_no_other_service(tmp_path):
    with echo() as good, Peer("rust") as stalled:
        config = route("echo", good.address) + route("peer", stalled.address)
        with Router(
            tmp_path, config + "[options]\nmax_connection_buffer_bytes = 8_000_000"
        ) as router:
            async with TChannel("client", known_peers=[router.address], drain_timeout=0) as client:
                await client.raw("peer", "echo")
                stalled.process.send_signal(signal.SIGSTOP)
                stuck = [
                    asyncio.ensure_future(client.raw("peer", "echo", pattern(1 << 20)))
                    for _ in range(100)
                ]
                refused, _ = await asyncio.wait(stuck, return_when=asyncio.FIRST_COMPLETED)
                # Which of the two depends on whether its first frame had gone on.
                with pytest.raises(
                    (errors.BusyError, errors.UnexpectedError), match="max_connection_buffer_bytes"
                ):
                    refused.pop().result()
                for _ in range(100):
                    await client.raw("echo", "echo", pattern(100_000))
                assert not all(call.done() for call in stuck) and router.peak_mib() < 64
            await asyncio.gather(*stuck, return_exceptions=True)


async def test_the_file_is_reloaded_under_load_and_a_bad_one_is_named(tmp_path):
    with echo() as a, echo() as b, Router(tmp_path, route("echo", a.address)) as router:
        async with TChannel("client", known_peers=[router.address]) as client:
            async with Load.of(lambda: client.raw("echo", "echo", retry_on="n")) as load:
                router.file.write_text(route("echo", b.address))
                await soon(lambda: router.peers("echo") == [b.address])
                await soon(lambda: "tchannel_router_connections 2\n" in router.get("/metrics"))
                router.file.write_text("\n" + route("echo", "nonsense"))
                router.process.send_signal(signal.SIGHUP)
                await soon(lambda: 'routes.toml:3: invalid peer "nonsense"' in router.log())
            assert load.failures == {} and router.peers("echo") == [b.address]
            assert "tchannel_router_config_ok 0\n" in router.get("/metrics")


async def test_a_rate_limit_makes_only_its_service_busy(tmp_path):
    with echo() as backend:
        config = route("echo", backend.address) + route(
            "slow", backend.address, more="rate_limit = 3"
        )
        with Router(tmp_path, config) as router:
            async with TChannel("client", known_peers=[router.address]) as client:
                calls = [
                    client.raw("echo", "echo", routing_delegate=to) for to in ["slow", None] * 50
                ]
                ended = await asyncio.gather(*calls, return_exceptions=True)
    busy = [at for at, result in enumerate(ended) if isinstance(result, errors.BusyError)]
    assert 40 <= len(busy) <= 47 and all(at % 2 == 0 for at in busy)
    assert "rate_limit (3 a second)" in str(ended[busy[0]])


async def test_labels_are_escaped_and_bounded(tmp_path):
    with (
        echo() as backend,
        Router(
            tmp_path, route("echo", backend.address) + "[options]\nmax_metric_series = 20"
        ) as router,
    ):
        async with TChannel("client", known_peers=[router.address]) as client:
            names = ['a"}\n\\\x1b', *(f"n{number}" for number in range(200))]
            calls = [client.raw(*pair) for name in names for pair in [("echo", name), (name, "e")]]
            await asyncio.gather(*calls, return_exceptions=True)
        families = {family.name: family for family in parse_metrics(router.get("/metrics"))}
        with pytest.raises(urllib.error.HTTPError, match="404") as missing:
            router.get("/")
        missing.value.close()
    counts = {
        (s.labels["service"], s.labels["endpoint"]): s.value
        for s in families["tchannel_calls"].samples
    }
    assert len(counts) <= 20 and sum(counts.values()) == 402
    assert counts["echo", r'a"}\n\\\u{1b}'] == 1 and counts["(other)", "(other)"] == 201


async def test_sigterm_drains_the_router(tmp_path):
    with (
        echo("--delay", "1s") as backend,
        Router(tmp_path, route("echo", backend.address)) as router,
    ):
        async with TChannel("client", known_peers=[router.address]) as client:
            assert router.get("/health") == "ok\n"
            running = asyncio.ensure_future(client.raw("echo", "echo", b"last"))
            await soon(lambda: '"calls": 1' in router.get("/routes"))
            router.process.terminate()
            with pytest.raises(urllib.error.HTTPError, match="503") as draining:
                await soon(lambda: not router.get("/health"))
            draining.value.close()
            assert (await running).body == b"last"
        router.finish()


def test_an_advertisement_expires_and_returns_after_a_restart(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    with contextlib.ExitStack() as stack:
        with Router(tmp_path, "", "--listen", address):
            backend = stack.enter_context(echo("--advertise", address))
        router = stack.enter_context(Router(tmp_path, "advertise.ttl = '1s'", "--listen", address))
        eventually(lambda: router.peers("echo") == [backend.address])
        eventually(lambda: router.peers("echo") == [])


@pytest.mark.parametrize(
    ("networks", "allowed"), [(["127.0.0.0/8"], True), (["192.0.2.0/24"], False), ([], False)]
)
async def test_advertising_is_limited_by_network(networks, allowed, tmp_path):
    with Router(tmp_path, f"advertise.networks = {json.dumps(networks)}") as router:
        async with TChannel("svc") as channel:
            refusal = pytest.raises(errors.BadRequestError, match="may not advertise")
            with contextlib.nullcontext() if allowed else refusal:
                await channel.advertise([router.address])
            assert router.peers("svc") == [channel.hostport] * allowed
            with pytest.raises(errors.BadRequestError):
                await channel.advertise(name="hyperbahn")


async def test_advertising_is_limited_by_certificate(tmp_path):
    authority = Authority(tmp_path)
    own = authority.issue("127.0.0.1")
    config = tls_table("client_tls", own) + tls_table("server_tls", own)
    config += "require_client_certificate = false\n[advertise]\ncertificates = ['{service}.test']"
    with Router(tmp_path, config) as router:
        with pytest.raises(AssertionError, match='no name that may advertise "echo"'):
            echo("--advertise", router.address, *tls_flags(authority.issue("other.test")))
        call = [TCHANNEL, "call", "-p", router.address, "--ca-file", authority.file]
        anonymous = TChannel("echo", client_tls=ssl.create_default_context(cafile=authority.file))
        async with anonymous:
            with pytest.raises(errors.BadRequestError, match="needs a client certificate"):
                await anonymous.advertise([router.address])
        with echo(
            "--advertise", router.address, *tls_flags(authority.issue("echo.test"))
        ) as backend:
            assert router.peers("echo") == [f"{backend.address}?tls=echo.test"]
            assert '"hi"' in run(*call, "echo", "echo", "-3", '"hi"')

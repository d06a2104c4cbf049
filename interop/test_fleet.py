"""Peers, retries, routers, TLS, middleware and counters, through each language's own API."""

import asyncio
import contextlib
import json
import ssl

import pytest
from harness import ROOT, pattern
from mesh import MEMBERS, Authority, Member, Router, route, soon

from tchannel import TChannel, errors, thrift

TOKEN = {"token": "secret"}
each_language = pytest.mark.parametrize("name", MEMBERS)


class Backend(TChannel):
    """Answers with its address, unless it is busy."""

    def __init__(self, **options):
        super().__init__("svc", **options)
        self.busy, self.requests = False, []
        self.json.register("echo")(self.answer)
        self.listen()

    def answer(self, request):
        self.requests.append(request)
        if self.busy:
            raise errors.BusyError("try later")
        return self.hostport


@pytest.fixture
async def backends():
    async with Backend() as a, Backend() as b, Backend() as c:
        yield a, b, c


@pytest.fixture
def member(name):
    with Member(MEMBERS[name]) as member:
        yield member
        member.finish()


def owner(key, peers):
    """The rule in docs/resilience.md."""

    def fnv(text):
        value = 0xCBF29CE484222325
        for byte in text.encode():
            value = (value ^ byte) * 0x100000001B3 % 2**64
        return value

    def score(peer):
        value = fnv(key) ^ fnv(peer)
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        return value ^ value >> 31

    return max(peers, key=score)


@each_language
async def test_a_shard_key_means_the_same_here_and_in_a_router(member, backends, tmp_path):
    peers = [backend.hostport for backend in backends]
    with Router(tmp_path, route("svc", *reversed(peers))) as router:
        for listed in peers, [router.address]:
            assert await member.do("peers", "svc", *listed) == "ok"
            for key in (f"user{number}" for number in range(20)):
                assert await member.call("svc", sk=key) == f"ok {owner(key, peers)}"


@each_language
async def test_options_and_middleware_reach_the_server(member, backends):
    await member.do("peers", "svc", backends[0].hostport)
    assert await member.call("other", "ct", 1, "K", "svc", "D", 2) == f"ok {backends[0].hostport}"
    (request,) = backends[0].requests
    expected = {"re": "ct", "sk": "K", "rd": "svc", "fd": "D", "se": "2", "as": "json"}
    assert request.transport.to_dict() == {**expected, "cn": "member"}
    assert (request.service, request.headers) == ("other", TOKEN)
    assert "invalid peer" in await member.do("peers", "svc", "dns+nonsense")

    call = backends[1].json
    assert (await call("member", "echo", 7, TOKEN, hostport=member.address)).body == 7
    with pytest.raises(errors.BadRequestError, match="refused by middleware"):
        await call("member", "echo", 7, hostport=member.address)


@each_language
async def test_retries_are_made_and_counted(name, member, backends):
    peers = {backend.hostport: backend for backend in backends}
    first = peers[owner("K", peers)]
    first.busy = True
    await member.do("peers", "svc", *peers)
    assert "try later" in await member.call("svc", re="n", sk="K")
    assert "try later" in await member.call("svc", limit=0, sk="K")
    assert await member.call("svc", sk="K") == f"ok {owner('K', set(peers) - {first.hostport})}"

    stats = (await member.do("stats", "svc")).removeprefix("ok ")
    if name == "c":
        (row,) = json.loads(stats)
        stats = f"{row['calls']} {row['retries']} {row['errors']['busy']} {row['max'] / 1000}"
    *counts, longest = stats.split()
    assert counts == ["3", "1", "2"] and 1e-5 < float(longest) < 10
    labels = 'direction="outbound",service="svc",endpoint="echo"'
    assert f"|tchannel_calls_total{{{labels}}} 3|" in await member.do("metrics")


@each_language
async def test_peers_follow_a_file_and_come_from_dns(member, backends, tmp_path):
    file, (a, b, c) = tmp_path / "peers.json", backends
    await member.do("peers", "svc", f"file://{file}")
    assert f"cannot read the peer file {file}" in await member.call("svc")
    for backend in a, b:
        file.write_text(json.dumps([backend.hostport]), "utf-8-sig")
        wanted = f"ok {backend.hostport}"
        await soon(lambda wanted=wanted: member.ask("call", "svc", *"------") == wanted)
    file.write_text("[")
    await soon(lambda: "expected a JSON array" in member.log())
    assert await member.call("svc") == f"ok {b.hostport}"

    await member.do("peers", "svc", f"dns+localhost:{c.port}")
    assert await member.call("svc") == f"ok {c.hostport}"


@each_language
async def test_it_advertises_until_it_closes(name, tmp_path):
    with Router(tmp_path) as router, Member(MEMBERS[name]) as member:
        assert await member.do("advertise", router.address) == "ok"
        assert await member.do("discover", "member") == f"ok {member.address}"
        assert await member.call("member") == "ok hello"
        assert await member.do("unadvertise") == "ok"
        assert await member.do("discover", "member") == "ok"
        assert "knows no peer" in await member.call("member")
        assert await member.do("advertise") == "ok"
        assert router.peers("member") == [member.address]
        member.finish()
        assert router.peers("member") == []


def contexts(files):
    client = ssl.create_default_context(cafile=files[0])
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=files[0])
    server.verify_mode = ssl.CERT_REQUIRED
    for context in client, server:
        context.load_cert_chain(*files[1:])
    return {"client_tls": client, "server_tls": server}


@each_language
async def test_mutual_tls_both_ways(name, tmp_path):
    authority = Authority(tmp_path)
    files = authority.issue("127.0.0.1")
    async with (
        Backend(**contexts(files)) as backend,
        Backend(**contexts(authority.issue("localhost"))) as named,
    ):
        with Member([*MEMBERS[name], *files]) as member:
            await member.do("peers", "svc", backend.hostport)
            assert await member.call("svc") == f"ok {backend.hostport}"
            for peer in f"{named.hostport}?tls=localhost", f"dns+localhost:{named.port}":
                await member.do("peers", "svc", peer)
                assert await member.call("svc") == f"ok {named.hostport}"
            await member.do("peers", "svc", named.hostport)
            assert "cannot connect" in await member.call("svc")

            bodies = ["x" * length for length in (0, 100, 20_000, 70_000, 6_000_000)]
            calls = (
                backend.json("member", "echo", body, TOKEN, hostport=member.address)
                for body in bodies
            )
            intact = [response.body for response in await asyncio.gather(*calls)] == bodies
            assert intact
            meta = thrift.load(ROOT / "core/src/channel/meta.thrift", service="member")
            health = await backend.thrift(
                meta.Meta.health(), hostport=f"ttheader://{member.address}"
            )
            assert health.body.ok

            anonymous = ssl.create_default_context(cafile=authority.file)
            stranger = contexts(
                (authority.file, *Authority(tmp_path / "other").issue("127.0.0.1")[1:])
            )
            for context in None, anonymous, stranger["client_tls"]:
                async with TChannel("intruder", client_tls=context) as intruder:
                    with pytest.raises((errors.NetworkError, errors.FatalProtocolError)):
                        await intruder.json("member", "echo", 1, TOKEN, hostport=member.address)
            await asyncio.to_thread(member.finish)


@each_language
async def test_a_certificate_is_verified_without_any_setting(member, tmp_path):
    context = contexts(Authority(tmp_path).issue("127.0.0.1"))["server_tls"]
    context.verify_mode = ssl.CERT_NONE
    async with Backend(server_tls=context) as backend:
        await member.do("peers", "svc", f"{backend.hostport}?tls")
        refusal = await member.call("svc")
        assert "cannot connect" in refusal and "certificate" in refusal.lower()


async def test_streams_and_drains_go_through_tls(tmp_path):
    options = contexts(Authority(tmp_path).issue("127.0.0.1"))
    async with contextlib.AsyncExitStack() as stack:
        server, client = [await stack.enter_async_context(Backend(**options)) for _ in range(2)]
        server.raw.register_stream("mirror")(lambda request: request.body)
        chunks = [pattern(1_000_000)] * 20
        response = await client.raw.stream("svc", "mirror", chunks, hostport=server.hostport)
        closing = asyncio.ensure_future(server.close())
        assert sum([len(chunk) async for chunk in response.body]) == 20_000_000
        await closing

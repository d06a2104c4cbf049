"""Streams and HTTP, between each of our front ends and every implementation that has them."""

import struct

import pytest
from harness import BAD_REQUEST, BUSY, OURS, Peer, assert_echoes, pattern

from tchannel import TChannel

NAMES = [*OURS, "npm", "tchannel-go"]
PAIRS = [(client, server) for client in NAMES for server in NAMES if {client, server} & {*OURS}]
CHUNK = 100_400


@pytest.fixture(scope="module", params=PAIRS, ids="-calls-".join)
def pair(request):
    with Peer(request.param[0]) as client, Peer(request.param[1]) as server:
        yield client, server


def mirrored(count):
    return "ok", b"h", b"%d" % (count * CHUNK)


def test_a_stream_comes_back_while_it_is_sent(pair):
    client, server = pair
    # 700 chunks are more than max_message_bytes.
    for count in (0, 1, 700 if {client.name, server.name} <= {*OURS} else 100):
        assert client.stream(server, "mirror", count) == mirrored(count)


def test_an_error_ends_a_stream(pair):
    client, server = pair
    assert client.stream(server, "broken", 0).code == BUSY
    assert client.stream(server, "missing", 0).code == BAD_REQUEST
    assert client.stream(server, "mirror", 1) == mirrored(1)


def test_streams_and_whole_messages_answer_each_other(pair):
    client, server = pair
    assert client.stream(server, "echo", 3) == mirrored(3)
    result = client.call(server, "mirror", b"h", pattern(300_000))
    intact = result == ("ok", b"h", pattern(300_000))
    assert intact, str(result)[:200]


def test_http(pair):
    client, server = pair
    # From 128 bytes on, Go and Node write a URL's length differently.
    for length, body in [(1, b""), (127, b"x"), (128, b"x"), (300, pattern(300_000)), (4000, b"")]:
        url = "/" if length == 1 else "/p?q=".ljust(length, "u")
        result = client.http(server, "POST", url, body)
        assert result[:2] == ("ok", f"201 1+2 POST {url}".encode())
        intact = result[2] == body
        assert intact, length


@pytest.mark.parametrize("name", OURS)
def test_thrift_items(name):
    with Peer(name) as peer, Peer("rust") as other:
        for client, server in [(peer, other), (other, peer)]:
            for count in (0, 1, 20_000):
                assert client.items(server, count) == ("ok", b"", b"%d" % count)


@pytest.mark.parametrize("name", OURS)
async def test_thrift_items_have_their_length_before_them(name):
    data = b"\x02\0\x01\x01\x0b\0\x02\0\0\0\x01x\x08\0\x03\0\0\0\x07\0"
    body = (struct.pack(">I", len(data)) + data) * 2
    with Peer(name) as server:
        async with TChannel("test", known_peers=[server.address]) as client:
            response = await client.call("sthrift", "peer", "SimpleService::Mirror", None, body)
    assert response.body == body


@pytest.mark.parametrize("name", OURS)
def test_a_stream_to_pypi_goes_without_the_flag(name):
    with Peer(name) as client, Peer("pypi") as server:
        assert client.stream(server, "echo", 3) == mirrored(3)
        assert_echoes(client, server, b"", b"still usable")


@pytest.mark.parametrize("name", OURS)
def test_two_gib_to_a_slow_reader_take_little_memory_and_outlast_the_timeout(name):
    count = (2 << 30) // CHUNK + 1
    with Peer(name) as client, Peer(name) as server:
        assert client.stream(server, "mirror", count, timeout=1500, pause=200) == mirrored(count)
        peaks = client.peak_mib(), server.peak_mib()
    print(f"peak MiB of the client and the server: {peaks}")
    assert max(peaks) < 100

"""Each of our front ends calls, and is called by, every implementation."""

import pytest
from harness import (
    ALL,
    BAD_REQUEST,
    BUSY,
    CANCELLED,
    NETWORK,
    OURS,
    TIMEOUT,
    UNEXPECTED,
    Peer,
    assert_echoes,
    pattern,
)

PAIRS = [(client, server) for client in ALL for server in ALL if client in OURS or server in OURS]
#: Those that send a cancel frame, and those that act on one.
CANCELS = {*OURS, "tchannel-go"}


@pytest.fixture(scope="module", params=PAIRS, ids="-calls-".join)
def pair(request):
    with Peer(request.param[0]) as client, Peer(request.param[1]) as server:
        yield client, server


def test_raw_bodies(pair):
    for length in (0, 10, 70_000, 5_000_000):
        assert_echoes(*pair, b"", pattern(length))
    assert_echoes(*pair, b"\0\xffheaders", b"")
    assert_echoes(*pair, pattern(200_000), pattern(10))


def test_bodies_that_end_around_a_frame_boundary(pair):
    # Every implementation's first frame, of a request or a response, has room for a length in here.
    for length in range(65_440, 65_485):
        assert_echoes(*pair, b"", pattern(length))


def test_json(pair):
    client, server = pair
    body = {"text": 'é服务😀\n"', "list": [1, 2.5, None, True], "nested": {"a": {}}}
    for headers in ({}, {"key": "välue", "empty": ""}):
        assert client.call_json(server, "jecho", headers, body) == ("ok", headers, body)
    for text in ("", "x" * 10, "x" * 65_450, "x" * 3_000_000):
        intact = client.call_json(server, "jecho", {}, {"t": text}) == ("ok", {}, {"t": text})
        assert intact, len(text)


def test_application_errors(pair):
    client, server = pair
    assert client.call(server, "fail", b"h", b"why") == ("failed", b"h", b"why")
    expected = ("failed", {}, {"type": "error", "message": "boom"})
    assert client.call_json(server, "jfail", {}, {}) == expected


def test_thrift(pair):
    client, server = pair
    for headers, text in [({}, ""), ({"key": "välue"}, "é服务"), ({}, "x" * 200_000)]:
        data = {"b1": True, "s2": text, "i3": -7}
        result = client.call_json(server, "Call", headers, {"arg": data}, "thrift")
        assert result == ("ok", headers, {"success": data})
    thrown = client.call_json(server, "Simple", {}, {}, "thrift")
    assert thrown == ("failed", {}, {"simpleErr": {"message": "boom"}})


def test_errors(pair):
    client, server = pair
    busy = client.call(server, "busy")
    assert busy.code == BUSY and "try later" in busy.message
    assert client.call(server, "throw").code == UNEXPECTED
    assert client.call(server, "missing").code == BAD_REQUEST
    assert client.call_json(server, "missing", {}, {}).code == BAD_REQUEST
    # PyPI tchannel answers under any service name.
    if server.name != "pypi":
        assert client.call(server, "echo", service="missing").code == BAD_REQUEST


def test_timeout(pair):
    client, server = pair
    assert_echoes(client, server, b"", b"connected")
    assert client.call(server, "hang", timeout=250).code == TIMEOUT
    server.expect_event("hang")
    if server.name in CANCELS:
        server.expect_event("cancelled")
    assert_echoes(client, server, b"", b"still usable")


def test_cancel_and_ping(pair):
    client, server = pair
    assert_echoes(client, server, b"", b"connected")
    if client.name in CANCELS:
        # The deadline is beyond the test's patience, so only a cancel frame can end the handler.
        assert client.call(server, "hang", timeout=100_000, cancel_after=250).code == CANCELLED
        server.expect_event("hang")
        if server.name in CANCELS:
            server.expect_event("cancelled")
    # PyPI tchannel has no way to ping.
    if client.name != "pypi":
        assert client.ping(server) == ("ok", b"", b"")
    assert_echoes(client, server, b"", b"still usable")


def test_the_server_calls_back(pair):
    client, server = pair
    assert_echoes(client, server, b"", b"there")
    assert_echoes(server, client, b"", pattern(100_000))


@pytest.mark.parametrize("name", OURS)
def test_a_killed_server_fails_the_call_at_once(name):
    with Peer(name) as client, Peer("rust") as server:
        client.start_call(server, "hang", timeout=100_000)
        server.expect_event("hang")
        server.process.kill()
        assert client.result().code == NETWORK
        refused = client.call(server, "echo")
        assert refused.code == NETWORK and f"cannot connect to {server.address}" in refused.message


@pytest.mark.parametrize("name", OURS)
def test_a_killed_client_cancels_the_handler(name):
    with Peer("rust") as client, Peer(name) as server:
        client.start_call(server, "hang", timeout=100_000)
        server.expect_event("hang")
        client.process.kill()
        server.expect_event("cancelled")

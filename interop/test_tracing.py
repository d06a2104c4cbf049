"""Traces across languages and protocols, and their headers beside SkyWalking's own agents."""

import asyncio
import contextlib
import json
import subprocess
from dataclasses import astuple, replace

import pytest
from harness import BIN, OURS, ROOT, UBER, At, Peer, assert_echoes, run
from skywalking.trace.carrier import Carrier

from tchannel import TChannel, thrift, tracing

TCHANNEL = BIN / "tchannel"
idl = thrift.load(ROOT / "interop/simple.thrift", service="peer")
#: Longer than a transport header.
SW8 = tracing.Sw8(
    True, "a" * 32 + ".74.1", "b" * 32, 2, "服务" * 20, "i@10.0.0.1", "/é" * 60, "h:80"
)
TRACEPARENT = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"


def segments(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def traced(path, name):
    return {"TCHANNEL_TRACE_FILE": str(path), "SW_AGENT_NAME": name}


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("schemes", [("", "ttheader://"), ("ttheader://", "")])
def test_every_hop_is_linked(name, schemes, tmp_path):
    file = tmp_path / "trace.jsonl"
    with contextlib.ExitStack() as stack:
        peers = [stack.enter_context(Peer(name, env=traced(file, role))) for role in "abc"]
        a, b, c = peers
        assert a.fleet(At(schemes[0] + b.address), "Act", schemes[1] + c.address)[0] == "ok"
        for peer in peers:
            peer.finish()
    first, middle, last = sorted(segments(file), key=lambda segment: segment["service"])
    assert first["traceId"] == middle["traceId"] == last["traceId"]
    kinds = [[span["spanType"] for span in segment["spans"]] for segment in (first, middle, last)]
    assert kinds == [["Exit"], ["Entry", "Exit"], ["Entry"]]
    for parent, child, callee in [(first, middle, b), (middle, last, c)]:
        leaving, (reference,) = parent["spans"][-1], child["spans"][0]["refs"]
        assert (leaving["peer"], leaving["componentId"]) == (callee.address, 101)
        assert reference == {
            "refType": "CrossProcess",
            "traceId": first["traceId"],
            "parentTraceSegmentId": parent["traceSegmentId"],
            "parentSpanId": leaving["spanId"],
            "parentService": parent["service"],
            "parentServiceInstance": parent["serviceInstance"],
            "parentEndpoint": "Fleet::Act",
            "networkAddressUsedAtPeer": callee.address,
        }


@pytest.mark.parametrize("name", OURS)
def test_a_failure_marks_both_spans(name, tmp_path):
    file = tmp_path / "trace.jsonl"
    with Peer(name, env=traced(file, "a")) as peer:
        peer.call(peer, "busy")
        peer.finish()
    spans = [segment["spans"][0] for segment in segments(file)]
    assert sorted(span["spanType"] for span in spans) == ["Entry", "Exit"]
    for span in spans:
        fields = {field["key"]: field["value"] for field in span["logs"][0]["data"]}
        assert span["isError"] and fields == {
            "event": "error",
            "error.kind": "busy",
            "message": "try later",
        }


@pytest.mark.parametrize("name", OURS)
async def test_a_service_that_reports_nothing_hands_the_context_on(name):
    sent = {
        "sw8": SW8.format(),
        "sw8-x": "1",
        "sw8-correlation": "aw==:dg==",
        "traceparent": TRACEPARENT,
    }
    async with TChannel("peer") as channel:
        channel.listen()
        channel.thrift.register(idl.Fleet, method="Act")(lambda _: json.dumps(tracing.inject()))
        with Peer(name) as relay, tracing.extract({k.upper(): v for k, v in sent.items()}):
            for there, back in [("", "ttheader://"), ("ttheader://", "")]:
                call = idl.Fleet.Act(back + channel.hostport)
                response = await channel.thrift(call, hostport=there + relay.address)
                assert json.loads(response.body) == sent


@pytest.mark.parametrize("name", UBER)
def test_uber_libraries_take_calls_with_continued_headers(name, tmp_path):
    long = {**traced(tmp_path / "trace.jsonl", "服" * 50), "SW_AGENT_INSTANCE_NAME": "务" * 50}
    with Peer("python", env=long) as client, Peer(name) as server:
        assert_echoes(client, server, b"h", b"body")
        assert client.call_json(server, "jecho", {}, {}) == ("ok", {}, {})


@pytest.mark.parametrize(
    ("name", "key"), [("tchannel-go", "$tracing$sw8"), ("npm", "SW8"), ("kitex", "sw8")]
)
async def test_other_libraries_give_the_header_as_an_application_header(name, key):
    async with TChannel("peer") as channel:
        channel.listen()
        seen = []

        @channel.thrift.register(idl.SimpleService, method="Call")
        def call(request):
            seen.append(tracing.trace_id())
            return request.body.arg

        args = {"arg": {"b1": True, "s2": "", "i3": 0}}
        with Peer(name, *["ttheader"] * (name == "kitex")) as client:
            for value in (SW8.format(), "1-broken"):
                call = (At(channel.hostport), "Call", {key: value}, args, "thrift")
                assert (await asyncio.to_thread(client.call_json, *call))[0] == "ok"
    assert seen == [SW8.trace_id, None]


async def test_kitex_gets_the_header_as_transient_metainfo():
    with Peer("kitex", "ttheader") as kitex, tracing.extract({"sw8": SW8.format()}):
        async with TChannel("a", known_peers=[f"ttheader://{kitex.address}"]) as channel:
            response = await channel.thrift(idl.SimpleService.Call(idl.Data(True, "", 0)))
    assert response.headers == {"sw8": SW8.format()}


def test_headers_cross_both_ways_with_the_python_agent():
    carrier = Carrier()
    with tracing.extract({"sw8": replace(SW8, instance="").format()}), tracing.correlate("k", "é"):
        ours = tracing.inject()
    for item in carrier:
        item.val = ours[item.key]
    assert carrier.is_valid and carrier.correlation_carrier.correlation == {"k": "é"}
    assert (carrier.trace_id, carrier.service, carrier.endpoint) == (
        SW8.trace_id,
        SW8.service,
        SW8.endpoint,
    )

    theirs = Carrier(*map(str, astuple(SW8)[1:]), correlation={"a": "1", "b": "2"})
    assert tracing.Sw8.parse(theirs.val) == SW8
    with tracing.extract({item.key: item.val for item in theirs}):
        assert (tracing.trace_id(), tracing.correlation()) == (SW8.trace_id, {"a": "1", "b": "2"})


def test_headers_cross_both_ways_with_the_node_agent():
    value, fields = json.loads(run("node", ROOT / "interop/skywalking/relay.js", SW8.format()))
    assert fields == list(astuple(SW8)[1:])
    assert tracing.Sw8.parse(value) == SW8


def command(*arguments):
    done = subprocess.run([TCHANNEL, *arguments], capture_output=True, text=True)
    return done.returncode, done.stdout, done.stderr


def test_decode_explains_a_header():
    code, output, _ = command("decode", "--sw8", "sw8: " + replace(SW8, address="\x1b[2J").format())
    assert code == 0 and f"parent service      {SW8.service}\n" in output and "\x1b" not in output
    sw6 = tracing.Sw6(True, "1.2.3", "4.5.6", 0, 7, 8, "#h:1", "-1").format()
    assert "entry instance id   8\n" in command("decode", "--sw6", sw6)[1]
    code, _, error = command("decode", "--sw8", sw6)
    assert code == 127 and "field 5, the parent service, is not base64" in error


def test_trace_draws_what_it_can_and_names_the_rest(tmp_path):
    def segment(id, parent, name, start):
        reference = {"parentTraceSegmentId": parent, "parentSpanId": 0}
        span = {"parentSpanId": -1, "operationName": name, "startTime": start, "endTime": 30}
        return json.dumps(
            {
                "traceId": "t",
                "traceSegmentId": id,
                "service": "s",
                "spans": [{**span, "refs": [reference]}],
            }
        )

    lines = [segment("b", "a", "\x1b[2J", 10), '{"cut', segment("a", "gone", "orphan", 0)]
    lines += [segment("c", "d", "loop", 20), segment("d", "c", "loop", 20)]
    (tmp_path / "file").write_text("\r\n".join(lines), "utf-8-sig")
    code, output, error = command("trace", tmp_path / "file")
    assert code == 125 and "file:2: not a segment" in error
    assert output.splitlines()[:3] == [
        "trace t, 30 ms, 4 spans",
        "█" * 30 + "     30 ms  s: orphan",
        "·" * 10 + "█" * 20 + "     20 ms    s: \\u{1b}[2J",
    ]

"""PyPI tchannel as a peer. ../README.md has the contract."""

import json
import sys
import threading

from tornado import gen, ioloop

from tchannel import Response, TChannel, errors, thrift

channel = TChannel("peer", hostport="127.0.0.1:0")


@channel.raw.register("echo")
@channel.json.register("jecho")
def echo(request):
    return Response(request.body, request.headers)


@channel.raw.register("fail")
def fail(request):
    return Response(request.body, request.headers, status=1)


@channel.json.register("jfail")
def jfail(request):
    return Response({"type": "error", "message": "boom"}, status=1)


@channel.raw.register("busy")
def busy(request):
    raise errors.BusyError("try later")


@channel.raw.register("throw")
def throw(request):
    raise ValueError("thrown")


@channel.raw.register("hang")
def hang(request):
    print("event hang", flush=True)
    return gen.Future()


idl = thrift.load("simple.thrift", service="peer")


@channel.thrift.register(idl.SimpleService, method="Call")
def echo_data(request):
    return Response(request.body.arg, request.headers)


@channel.thrift.register(idl.SimpleService, method="Simple")
def simple(request):
    raise idl.SimpleErr("boom")


@gen.coroutine
def call_thrift(peer, method, headers, args):
    request = getattr(idl.SimpleService, method)(*(idl.Data(**data) for data in args.values()))
    try:
        response = yield channel.thrift(request, headers, hostport=peer)
    except idl.SimpleErr as error:
        return "failed", {}, {"simpleErr": {"message": error.message}}
    data = {name: getattr(response.body, name) for name in ("b1", "s2", "i3")}
    return "ok", response.headers, {"success": data}


@gen.coroutine
def call(peer, scheme, service, endpoint, timeout, _cancel_after, headers, body):
    headers, body = bytes.fromhex(headers[1:]), bytes.fromhex(body[1:])
    if scheme == "thrift":
        word, *values = yield call_thrift(peer, endpoint, json.loads(headers), json.loads(body))
        print(word, *(f"x{json.dumps(value).encode().hex()}" for value in values), flush=True)
        return
    if scheme == "json":
        headers, body = json.loads(headers), json.loads(body)
    try:
        response = yield getattr(channel, scheme)(
            service, endpoint, body, headers, timeout=int(timeout) / 1000, hostport=peer
        )
    except errors.TChannelError as error:
        print("error", error.code, repr(error.description), flush=True)
        return
    arguments = (response.headers, response.body)
    if scheme == "json":
        arguments = (json.dumps(argument).encode() for argument in arguments)
    encoded = ("x" + (argument or b"").hex() for argument in arguments)
    print("failed" if response.status else "ok", *encoded, flush=True)


def read_commands(loop):
    for line in sys.stdin:
        loop.add_callback(call, *line.split()[1:])
    loop.add_callback(loop.stop)


channel.listen()
print("listening on", channel.hostport, flush=True)
threading.Thread(target=read_commands, args=(ioloop.IOLoop.current(),), daemon=True).start()
ioloop.IOLoop.current().start()

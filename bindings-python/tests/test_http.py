"""The `http` scheme, and Starlette served over it."""

import asyncio
import contextlib

import pytest
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.responses import JSONResponse, StreamingResponse
from starlette.routing import Route

from tchannel import TChannel, errors, http, sync


async def test_a_handler_sees_the_request_as_it_was_sent(server, client):
    @server.http.register
    async def serve(request):
        return http.Response(f"{request.method} {request.url}", request.headers, 404)

    headers = [("B", "1"), ("a", "\udcff"), ("B", "2")]
    response = await client.http("svc", "PATCH", "/é?x", headers=headers)
    assert (response.status, response.reason) == (404, "Not Found")
    assert (response.headers, response.body.decode()) == (headers, "PATCH /é?x")
    with sync.TChannel("threaded", known_peers=[server.hostport]) as threaded:
        assert (await asyncio.wrap_future(threaded.http("svc", "GET", "/"))).body == b"GET /"


async def test_bad_heads_are_refused(server, client):
    with pytest.raises(errors.BadRequestError, match="serves no HTTP"):
        await client.http("svc", "GET", "/")
    server.http.register(lambda request: http.Response(headers={"a": "b\r\nc: d"}))
    with pytest.raises(errors.UnexpectedError, match="header a holds a line break"):
        await client.http("svc", "GET", "/")
    with pytest.raises(ValueError, match="invalid HTTP method"):
        client.http("svc", "G T", "/")
    with pytest.raises(errors.BadRequestError, match="not the head of an HTTP message"):
        await client.call("http", "svc", "", b"\x03GET")


async def test_starlette():
    events, proceed = asyncio.Queue(), asyncio.Event()

    @contextlib.asynccontextmanager
    async def lifespan(app):
        events.put_nowait("up")
        yield {"greeting": "hello"}
        events.put_nowait("down")

    async def item(request):
        seen = [request.path_params["name"], request.query_params["q"], request.state.greeting]
        seen += [request.headers.getlist("x-a"), len(await request.body()), request.url.netloc]
        response = JSONResponse(seen, background=BackgroundTask(events.put, "background"))
        response.set_cookie("a", "1")
        response.set_cookie("b", "2")
        return response

    async def ticks():
        try:
            yield "first"
            await proceed.wait()
        finally:
            events.put_nowait("stopped")

    routes = [
        Route("/items/{name}", item, methods=["POST"]),
        Route("/ticks", lambda request: StreamingResponse(ticks())),
        Route("/broken", lambda request: 1 / 0),
    ]
    server = TChannel("web")
    server.http.register_asgi(Starlette(routes=routes, lifespan=lifespan))
    server.listen()
    async with server, TChannel("client", known_peers=[server.hostport]) as client:
        assert events.get_nowait() == "up"
        url, headers = "http://shop/items/a%20%C3%A9?q=1", [("X-A", "1"), ("x-a", "2")]
        response = await client.http("web", "POST", url, bytes(3_000_000), headers)
        assert response.body.decode() == '["a é","1","hello",["1","2"],3000000,"shop"]'
        assert [value[:3] for name, value in response.headers if name == "set-cookie"] == [
            "a=1",
            "b=2",
        ]
        assert await events.get() == "background"
        assert (await client.http("web", "GET", "/other")).status == 404
        assert (await client.http("web", "GET", "/broken")).status == 500

        async with (await client.http.stream("web", "GET", "/ticks")).body as body:
            assert await body.__anext__() == b"first"
        assert await events.get() == "stopped"
    assert events.get_nowait() == "down"


async def test_an_application_without_a_lifespan_or_a_response(server, client):
    async def app(scope, receive, send):
        assert scope["type"] == "http"
        if scope["path"] == "/":
            await send({"type": "http.response.start", "status": 204})
            await send({"type": "http.response.body"})

    server.http.register_asgi(app)
    assert (await client.http("svc", "GET", "/")).status == 204
    with pytest.raises(errors.UnexpectedError, match="before its response was complete"):
        await client.http("svc", "GET", "/silent")


async def test_a_failed_startup_is_raised():
    async def app(scope, receive, send):
        await receive()
        await send({"type": "lifespan.startup.failed", "message": "no database"})

    channel = TChannel("web")
    channel.http.register_asgi(app)
    with pytest.raises(RuntimeError, match="startup failed: no database"):
        await channel.serve_forever()
    await channel.close()


async def test_an_asgi_body_has_its_content_length(server, client):
    async def app(scope, receive, send):
        if scope["type"] == "http":
            await send(
                {
                    "type": "http.response.start",
                    "status": 200,
                    "headers": [(b"content-length", b"10")],
                }
            )
            await send({"type": "http.response.body", "body": b"short"})

    server.http.register_asgi(app)
    assert (await client.http("svc", "HEAD", "/")).body == b""
    with pytest.raises(errors.UnexpectedError, match="Content-Length"):
        await client.http("svc", "GET", "/")


async def test_closing_waits_for_a_background_task(server, client):
    done = []

    async def later():
        await asyncio.sleep(0.3)
        done.append(True)

    route = Route("/", lambda request: JSONResponse(1, background=BackgroundTask(later)))
    server.http.register_asgi(Starlette(routes=[route]))
    await client.http("svc", "GET", "/")
    await server.close()
    assert done

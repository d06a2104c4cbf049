// Streams and HTTP over real sockets. Those across languages, and the 2 GiB one, are in interop/.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { randomBytes } from "node:crypto";
import { EventEmitter, once } from "node:events";
import { PassThrough, Readable } from "node:stream";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { promisify } from "node:util";
import { Channel, Reply, loadThrift } from "tchannel-rs";

const kv = loadThrift(new URL("../../core/tests/idl/kv.thrift", import.meta.url));

async function setUp(t) {
  const events = new EventEmitter();
  const server = new Channel({ name: "svc", logger: { warn() {}, error() {} } });
  server.raw.registerStream("endless", function* () {
    try {
      for (;;) yield Buffer.alloc(10_000);
    } finally {
      events.emit("ended");
    }
  });
  const client = new Channel({ name: "client", peers: [await server.listen()] });
  t.after(() => Promise.all([server, client].map((channel) => channel.close({ timeout: 0 }))));
  const stream = (endpoint, options) => client.raw.stream({ service: "svc", endpoint, ...options });
  return { server, client, events, stream };
}

test("the two sides take turns, through Node's own streams", async (t) => {
  const { server, stream } = await setUp(t);
  server.raw.registerStream("upper", ({ body }) =>
    Readable.from(body).map((chunk) => chunk.toString().toUpperCase()),
  );
  const lines = new PassThrough();
  const { body } = await stream("upper", { body: lines });
  for (const line of ["one", "two"]) {
    lines.write(line);
    assert.equal(`${(await body.next()).value}`, line.toUpperCase());
  }
  lines.end();
  assert.equal((await body.bytes()).length, 0);
});

test("leaving a loop, a signal and the limit of bytes() each end the handler", async (t) => {
  const { events, stream } = await setUp(t);
  const controller = new AbortController();
  for (const giveUp of [
    async (body) => {
      for await (const chunk of body) if (chunk.length > 0) break;
    },
    (body) =>
      assert.rejects(body.bytes(50_000), { code: "unexpected", message: /longer than 50000/ }),
    (body) => {
      controller.abort("enough");
      return assert.rejects(body.bytes(), { code: "cancelled", cause: "enough" });
    },
  ]) {
    const ended = once(events, "ended");
    await giveUp((await stream("endless", { signal: controller.signal })).body);
    await ended;
  }
});

test("what the request's body throws reaches the caller, and is no end for the handler", async (t) => {
  const { server, events, stream } = await setUp(t);
  server.raw.registerStream("count", ({ body }) =>
    body.bytes().catch((error) => void events.emit("cut", error)),
  );
  const cut = once(events, "cut");
  async function* upload() {
    yield "some";
    await setTimeout(50);
    throw new RangeError("disk");
  }
  await assert.rejects(stream("count", { body: upload() }), RangeError);
  assert.equal((await cut)[0].code, "cancelled");
  await assert.rejects(stream("count", { body: [1] }), /a chunk must be a Uint8Array/);
  await assert.rejects(stream("count", { peer: "bad", body: ["a"] }), { code: "bad-request" });
});

test("an early answer releases an upload that is waiting", async (t) => {
  const { server, stream } = await setUp(t);
  server.raw.registerStream("refuse", () => new Reply("no", { ok: false }));
  const upload = new PassThrough();
  const { ok, body } = await stream("refuse", { body: upload });
  assert.deepEqual([ok, `${body}`, upload.destroyed], [false, "no", true]);
});

test("a generator's calls outlast the timeout, and end with its request", async (t) => {
  const { server, events, stream } = await setUp(t);
  server.raw.register(
    "hold",
    ({ signal }) => events.emit("held", signal) && once(signal, "abort").then(() => ""),
  );
  server.raw.registerStream("relay", async function* () {
    await setTimeout(600);
    await server.raw.call({ service: "svc", endpoint: "hold", peer: server.hostPort });
    yield "never";
  });
  const { body } = await stream("relay", { timeout: 500 });
  const [signal] = await once(events, "held");
  await body.return();
  await once(signal, "abort");
});

test("Thrift items, headers and exceptions", async (t) => {
  const { server, client } = await setUp(t);
  async function* describe(points) {
    for await (const { x, y } of points) yield `${x},${y}`;
  }
  server.thrift.registerStream(kv.KeyValue.scan, ({ headers, body }) => {
    if (headers.key === "none") throw new kv.shared.NotFound({ key: "none" });
    return headers.key === "one" ? "" : new Reply(describe(body), { headers });
  });
  const scan = async (key, body) => {
    const response = await client.thrift.stream({
      service: "svc",
      method: kv.KeyValue.scan,
      headers: { key },
      body,
    });
    return [response.headers, ...(await Readable.from(response.body).toArray())];
  };
  assert.deepEqual(await scan("a", [{ x: 1, y: 2 }, { x: 3 }]), [{ key: "a" }, "1,2", "3,-1"]);
  assert.deepEqual(await scan("one"), [{}, ""]);
  await assert.rejects(scan("none", []), kv.shared.NotFound);
  await assert.rejects(scan("a", [{ x: "x" }]), /Point\.x/);
  assert.throws(
    () => server.thrift.registerStream(kv.KeyValue.get, describe),
    /cannot be streamed/,
  );
});

test("HTTP keeps repeated headers in order, and refuses line breaks", async (t) => {
  const { server, client } = await setUp(t);
  server.http.register(({ method, url, headers, caller }) =>
    url === "/bad" ? "text" : { status: 404, headers, body: [method, url, caller] },
  );
  const headers = [
    ["B", "1"],
    ["a", "é"],
    ["B", "2"],
  ];
  const { body, ...head } = await client.http.stream({ service: "svc", url: "/x", headers });
  assert.deepEqual(head, { status: 404, reason: "Not Found", headers });
  assert.equal(`${await body.bytes()}`, "GET/xclient");
  await assert.rejects(client.http.call({ service: "svc", url: "/bad" }), /must return \{ status/);
  await assert.rejects(client.http.call({ service: "svc", url: "/", headers: { a: "\n" } }), {
    code: "bad-request",
    message: /line break/,
  });
});

test("a stream holds the process until it ends, or is collected", async (t) => {
  const { server } = await setUp(t);
  server.raw.registerStream("slow", async function* () {
    yield await setTimeout(300, "late");
  });
  const script = `
    const channel = new (require("tchannel-rs").Channel)({ name: "a", peers: ["${server.hostPort}"], keepaliveInterval: 0 });
    const stream = (endpoint) => channel.raw.stream({ service: "svc", endpoint, timeout: 250 });
    stream("slow").then(({ body }) => body.bytes()).then((text) => console.log(String(text)));
    stream("endless").then(() => setInterval(gc, 20).unref());`;
  const { stdout } = await promisify(execFile)("node", ["--expose-gc", "-e", script], {
    timeout: 20_000,
  });
  assert.equal(stdout, "late\n");
});

test("a body that is not sent to its end is released", async (t) => {
  const { server, stream } = await setUp(t);
  const refused = new PassThrough();
  await assert.rejects(stream("endless", { body: refused, peer: "no port" }));
  assert.ok(refused.destroyed);

  server.raw.registerStream("early", () => ["done"]);
  const cancelled = new EventEmitter();
  const seen = once(cancelled, "cancel");
  const body = new ReadableStream({ cancel: () => cancelled.emit("cancel") });
  for await (const chunk of (await stream("early", { body })).body)
    assert.equal(`${chunk}`, "done");
  await seen;
});

test("long and short chunks of several streams wait for a reader that comes after the end", async (t) => {
  const { server, stream } = await setUp(t);
  server.raw.registerStream("mirror", ({ body }) => body);
  const uploads = [0, 1, 2].map(() =>
    [40_000, 3, 200_000, 1, 20_000].map((length) => randomBytes(length)),
  );
  const responses = await Promise.all(uploads.map((body) => stream("mirror", { body })));
  await server.close();
  for (const [index, { body }] of responses.entries())
    assert.ok((await body.bytes()).equals(Buffer.concat(uploads[index])));
});

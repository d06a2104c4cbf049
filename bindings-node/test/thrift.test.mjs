// Thrift values and calls. The bytes are compared with Apache Thrift's in interop/.

import assert from "node:assert/strict";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import {
  BusinessError,
  Channel,
  Reply,
  decodeThrift,
  encodeThrift,
  loadMeta,
  loadThrift,
} from "tchannel-rs";

const KV = new URL("../../core/tests/idl/kv.thrift", import.meta.url);
const [kv, again] = [loadThrift(KV), loadThrift(KV)];

test("a module has the definitions", () => {
  assert.deepEqual(
    [kv.WARM, kv.ORIGIN, kv.shared.Color.BLUE],
    [["RED", "GREEN"], { x: 0, y: 16 }, "BLUE"],
  );
  assert.equal(kv.NAMES.get(-2), 't"wo');
  assert.deepEqual(
    Object.values(kv.KeyValue).map((method) => method.endpoint),
    ["KeyValue::ping", "KeyValue::get", "KeyValue::put", "KeyValue::scan"],
  );
  assert.throws(() => loadThrift("missing.thrift"), /missing.thrift: No such file/);
});

for (const protocol of ["binary", "compact"]) {
  test(`values have JavaScript's types in the ${protocol} protocol`, () => {
    const item = {
      flag: false,
      tiny: -128,
      large: -(2n ** 63n),
      real: -0,
      text: "é😀".repeat(30_000),
      blob: Buffer.of(255),
      id: "00112233-4455-6677-8899-aabbccddeeff",
      color: "RED",
      tags: new Set(["a", "é", ""]),
      series: new Map([["__proto__", [1n]]]),
      painted: new Map([[{ x: 1, y: 2 }, 99]]),
      children: [{ shape: { radius: NaN } }],
    };
    assert.deepEqual(
      decodeThrift(kv.Item, encodeThrift(kv.Item, item, { protocol }), { protocol }),
      item,
    );
  });
}

test("other spellings of a value are taken", () => {
  const plain = {
    color: "RED",
    large: 5n,
    blob: Buffer.from("a"),
    tags: new Set(["a"]),
    series: new Map([["s", []]]),
  };
  const other = { text: null, color: 1, large: 5, blob: "a", tags: ["a"], series: { s: [] } };
  assert.deepEqual(encodeThrift(kv.Item, other), encodeThrift(kv.Item, plain));
});

test("a wrong value is refused with its path", () => {
  const cycle = { children: [] };
  cycle.children.push(cycle, cycle);
  for (const [item, message] of [
    [
      { children: [{ large: 2n ** 63n }] },
      /Item.children\[0\].large: expected i64, not a BigInt beyond 64 bits/,
    ],
    [{ large: 2 ** 53 }, /Item.large: .* use a BigInt/],
    [{ medium: 1.5 }, /Item.medium: expected i32, not the float 1.5/],
    [{ medium: "1" }, /Item.medium: expected i32, not a string/],
    [{ txt: "" }, /there is no field "txt"/],
    [{ flags: [undefined] }, /Item.flags\[0\]: expected bool, not null or undefined/],
    [cycle, /has a cycle/],
  ]) {
    assert.throws(() => encodeThrift(kv.Item, item), { name: "TypeError", message });
  }
  assert.throws(() => decodeThrift(kv.Point, Buffer.of(0)), /Point.x: the field is required/);
});

test("calls return values and throw declared exceptions", async (t) => {
  const channel = new Channel({ name: "svc", logger: { warn() {}, error() {} } });
  t.after(() => channel.close());
  const peer = await channel.listen();
  const call = (method, body, headers) =>
    channel.thrift.call({ service: "svc", method, body, headers, peer });
  channel.thrift.register(kv.KeyValue.ping, () => {});
  channel.thrift.register(kv.KeyValue.get, async ({ body: { key, limit }, headers }) => {
    if (key === "missing") throw new kv.shared.NotFound({ key, message: "not here" });
    if (key === "twin") return new Reply(new again.shared.NotFound({ key }), { ok: false });
    if (key === "failed") return new Reply({}, { ok: false });
    if (key === "keyless") throw new kv.shared.NotFound();
    if (key === "undeclared") throw new RangeError("boom");
    return new Reply(key === "item" ? { medium: limit } : undefined, { headers });
  });

  const { body, headers } = await call(kv.KeyValue.get, { key: "item" }, { k: "é" });
  assert.deepEqual([body, headers], [{ medium: 16 }, { k: "é" }]);
  assert.equal((await call(kv.KeyValue.ping)).body, undefined);
  const missing = await call(kv.KeyValue.get, { key: "missing" }).catch((error) => error);
  assert.ok(missing instanceof kv.shared.NotFound && missing instanceof Error);
  assert.deepEqual([missing.key, String(missing)], ["missing", "NotFound: not here"]);
  await assert.rejects(call(kv.KeyValue.get, { key: "twin" }), kv.shared.NotFound);
  for (const [key, message] of [
    ["undeclared", /boom/],
    ["failed", /must be a declared exception/],
    ["none", /must return a value/],
    ["keyless", /missing.key: the field is required/],
  ]) {
    await assert.rejects(call(kv.KeyValue.get, { key }), { code: "unexpected", message });
  }
  await assert.rejects(call(kv.KeyValue.get, { key: 7 }), /get_args.key: expected string/);
  await assert.rejects(call("get"), /expected a method from loadThrift/);
  const cut = { service: "svc", endpoint: "KeyValue::get", body: Buffer.of(11, 0, 1), peer };
  await assert.rejects(channel.scheme("thrift").call(cut), {
    code: "bad-request",
    message: /cut short/,
  });

  const { Meta } = loadMeta();
  assert.deepEqual(
    [...(await call(Meta.thriftIDL)).body.idls.keys()],
    ["common/shared.thrift", "kv.thrift"],
  );
  channel.thrift.register(Meta.health, () => ({ ok: false }));
  assert.deepEqual((await call(Meta.health)).body, { ok: false });
});

test("an object whose content is not in its properties is refused", () => {
  for (const value of [Promise.resolve({}), new Date(), new Error("text")]) {
    assert.throws(() => encodeThrift(kv.Item, { children: [value] }), /Promise|Date|plain Error/);
  }
});

test("TTHeader carries any bytes in headers, protobuf bodies, and a stream's business error", async (t) => {
  const channel = new Channel({ name: "svc", cluster: "blue" });
  t.after(() => channel.close({ timeout: 0 }));
  const to = { service: "svc", peer: `ttheader://${await channel.listen()}` };
  channel.protobuf.register("Notes::Repeat", ({ body, headers, transportHeaders }) => {
    return new Reply(body, { headers: { ...headers, from: transportHeaders.cluster } });
  });
  const sent = { endpoint: "Notes::Repeat", body: "\n\0", headers: { k: "é\udcff" } };
  const { body, headers } = await channel.protobuf.call({ ...to, ...sent });
  assert.deepEqual([`${body}`, { ...headers }], ["\n\0", { k: "é\udcff", from: "blue" }]);

  const { SimpleService } = loadThrift(new URL("../../interop/simple.thrift", import.meta.url));
  channel.thrift.registerStream(SimpleService.Mirror, async function* ({ body }) {
    yield* body;
    throw new BusinessError(7, "no more", { k: "v" });
  });
  const items = [{ b1: true, s2: "", i3: 1 }];
  const stream = (await channel.thrift.stream({ ...to, method: SimpleService.Mirror, body: items }))
    .body;
  assert.deepEqual((await stream.next()).value, items[0]);
  await assert.rejects(stream.next(), new BusinessError(7, "no more", { k: "v" }));
  assert.throws(() => new BusinessError(0), /other than 0/);
});

test("a list of empty structs is refused past maxThriftExpansion", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "thrift-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const path = join(folder, "wide.thrift");
  writeFileSync(path, "struct E { 1: string a }\nservice S { i32 count(1: list<E> all) }");
  const method = loadThrift(path).S.count;
  const body = { all: Array(400_000).fill({}) };
  const count = async (maxThriftExpansion) => {
    const channel = new Channel({ name: "svc", maxThriftExpansion });
    t.after(() => channel.close());
    channel.thrift.register(method, ({ body }) => body.all.length);
    const peer = await channel.listen();
    return (await channel.thrift.call({ service: "svc", method, body, peer })).body;
  };
  await assert.rejects(count(), { code: "bad-request", message: /max_thrift_expansion \(64\)/ });
  assert.equal(await count(256), 400_000);
});

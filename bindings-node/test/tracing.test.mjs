// Spans of the program's own. Those across languages, and reporting, are in interop/.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { Channel, tracing } from "tchannel-rs";

function setUp(t) {
  const folder = mkdtempSync(join(tmpdir(), "trace-"));
  const file = join(folder, "trace.jsonl");
  tracing.configure({ file, service: "svc", flushTimeout: 30_000 });
  t.after(() => (tracing.configure(), rmSync(folder, { recursive: true })));
  const read = () => readFileSync(file, "utf8").trim().split("\n").map(JSON.parse);
  return { file, read };
}

const shape = ({ spans }) =>
  spans.map((span) => `${span.operationName}<${span.parentSpanId}`).join(" ");

test("context follows await and concurrent calls", async (t) => {
  const { read } = setUp(t);
  const channel = new Channel({ name: "svc" });
  const peer = await tracing.span("listener", () => channel.listen());
  const call = (endpoint) => channel.raw.call({ service: "svc", endpoint, peer });
  const branch = (name) => tracing.span(name, () => setImmediate().then(() => call("leaf")));
  channel.raw.register("leaf", () => tracing.correlation().user);
  channel.raw.register("fan", async () => {
    const [{ body }] = await Promise.all([branch("a"), branch("b")]);
    return `${body} ${tracing.traceId()}`;
  });
  await tracing.span("root", async ({ traceId }) => {
    const { body } = await tracing.correlate("user", "é").run(() => call("fan"));
    assert.equal(`${body}`, `é ${traceId}`);
  });
  assert.equal(tracing.traceId(), undefined);
  await channel.close();
  assert.deepEqual(read().map(shape).slice(3), ["fan<-1 a<0 b<0 leaf<1 leaf<2", "root<-1 fan<0"]);
});

test("entry and exit spans join another framework's requests", async (t) => {
  const { read } = setUp(t);
  const leaving = tracing.exitSpan("GET:/a", "web:80", { layer: "http" });
  const work = async (span) => {
    span.log({ step: 1 });
    throw new RangeError("no");
  };
  await assert.rejects(
    tracing.entrySpan("GET:/a", new Headers(leaving.inject()), work),
    RangeError,
  );
  leaving.end();
  assert.ok(await tracing.flush());
  const [
    {
      spans: [entry],
    },
    caller,
  ] = read();
  assert.equal(entry.refs[0].parentTraceSegmentId, caller.traceSegmentId);
  assert.deepEqual(
    entry.logs.map(({ data }) => data.at(-1).value),
    ["1", "no"],
  );
  assert.throws(() => tracing.exitSpan("a", "b", { layer: "disk" }), /the layer "disk"/);
});

test("a process ends by itself, and reports as it does", (t) => {
  const { file, read } = setUp(t);
  const program = 'require("tchannel-rs").tracing.span("last", () => {})';
  execFileSync("node", ["-e", program], {
    env: { ...process.env, TCHANNEL_TRACE_FILE: file },
    timeout: 20_000,
  });
  assert.deepEqual(read().map(shape), ["last<-1"]);
});

test("headers are parsed and formatted", () => {
  const ids = { sampled: true, traceId: "1.2.3", segmentId: "4.5.6", spanId: 7 };
  const sw8 = { ...ids, service: "é", instance: "i", endpoint: "/", address: "h:1" };
  const sw6 = {
    ...ids,
    instanceId: 8,
    entryInstanceId: 9,
    address: "#h:1",
    entryEndpoint: "-1",
    endpoint: "",
  };
  assert.deepEqual(tracing.parseSw8(tracing.formatSw8(sw8)), sw8);
  assert.deepEqual(tracing.parseSw6(tracing.formatSw6(sw6)), sw6);
  assert.throws(() => tracing.parseSw8("1-!"), /field 2, the trace id, is not base64/);
});

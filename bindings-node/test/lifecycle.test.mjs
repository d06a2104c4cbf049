// Worker threads, and how a process ends.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { EventEmitter, on, once } from "node:events";
import { createRequire } from "node:module";
import { test } from "node:test";
import { promisify } from "node:util";
import { Worker } from "node:worker_threads";
import { Channel } from "tchannel-rs";

const require = createRequire(import.meta.url);
const PACKAGE = JSON.stringify(require.resolve("tchannel-rs"));

/** A script that calls `main` with the package and `argument`. Of this file it sees only `require`. */
const script = (main, argument) => `(${main})(require(${PACKAGE}), ${JSON.stringify(argument)})`;

/** What a process prints that must end by itself, and quietly. An unhandled rejection fails it. */
async function output(main, argument) {
  const args = ["--unhandled-rejections=strict", "-e", script(main, argument)];
  const { stdout, stderr } = await promisify(execFile)(process.execPath, args, { timeout: 25_000 });
  assert.equal(stderr, "");
  return stdout.trim();
}

async function setUp(t) {
  const [server, events] = [new Channel({ name: "svc" }), new EventEmitter()];
  server.raw.register("echo", ({ body }) => body);
  server.raw.register("hold", (request) => new Promise(() => events.emit("held", request)));
  t.after(() => server.close({ timeout: 0 }));
  return { server, events, peer: await server.listen() };
}

const aborted = async ({ signal }) => signal.aborted || once(signal, "abort");

test("workers serve and call side by side, and end by themselves", async (t) => {
  const { server, peer } = await setUp(t);
  async function main({ Channel }, { name, peer }) {
    const channel = new Channel({ name });
    const { parentPort } = require("node:worker_threads");
    channel.raw.register("relay", async ({ body }) => {
      const echoed = await channel.raw.call({ service: "svc", endpoint: "echo", body, peer });
      return `${name} ${echoed.body}`;
    });
    channel.raw.register("quit", () => channel.close());
    parentPort.postMessage(await channel.listen());
  }
  const work = async (name) => {
    const worker = new Worker(script(main, { name, peer }), { eval: true });
    t.after(() => worker.terminate());
    const [[address], exit] = [await once(worker, "message"), once(worker, "exit")];
    const call = (endpoint, body) =>
      server.raw.call({ service: name, endpoint, body, peer: address });
    const bodies = Array.from({ length: 200 }, (_, i) => `${i}`.repeat(i * 50));
    const answers = await Promise.all(bodies.map((body) => call("relay", body)));
    assert.ok(answers.every(({ body }, i) => `${body}` === `${name} ${bodies[i]}`));
    await call("quit");
    assert.deepEqual(await exit, [0]);
  };
  await Promise.all(["a", "b", "c"].map(work));
});

test("a worker that is terminated ends its calls, and no more", async (t) => {
  const { server, events, peer } = await setUp(t);
  async function main({ Channel }, peer) {
    const channel = new Channel({ name: "worker", peers: [peer], callTimeout: 1e6 });
    const echo = () =>
      channel.raw.call({ service: "svc", endpoint: "echo", body: "x".repeat(1e5) });
    await echo();
    channel.raw.call({ service: "svc", endpoint: "hold" });
    for (;;) await Promise.all([echo(), echo(), echo()]);
  }
  for (let round = 0; round < 3; round++) {
    const worker = new Worker(script(main, peer), { eval: true });
    const [request] = await once(events, "held");
    await worker.terminate();
    await aborted(request);
    assert.ok((await server.ping({ peer })) > 0);
  }
});

test("a process outlives the workers that alone had loaded the addon", async () => {
  const inWorker = script(async ({ Channel }) => {
    const channel = new Channel({ name: "worker" });
    await channel.ping({ peer: await channel.listen() });
    await channel.close();
  });
  const main = `(async () => {
    for (let round = 0; round < 3; round++) {
      const worker = new worker_threads.Worker(${JSON.stringify(inWorker)}, { eval: true });
      console.log(...(await events.once(worker, "exit")));
    }
  })()`;
  const { stdout } = await promisify(execFile)(process.execPath, ["-e", main], { timeout: 25_000 });
  assert.equal(stdout, "0\n0\n0\n");
});

test("after close a process ends by itself, whatever was open", async (t) => {
  const { events, peer } = await setUp(t);
  const held = on(events, "held");
  async function main({ Channel }, peer) {
    const long = { callTimeout: 1e6, handshakeTimeout: 1e6, drainTimeout: 1e6 };
    const channel = new Channel({ name: "child", ...long });
    channel.raw.register("hang", () => new Promise(() => {}));
    channel.raw.registerStream("mirror", ({ body }) => body);
    const own = { service: "child", peer: await channel.listen() };
    // It neither shakes hands nor hangs up.
    const [host, port] = own.peer.split(":");
    require("node:net").connect({ host, port, allowHalfOpen: true }).unref();
    const endless = (async function* () {
      yield "chunk";
      await new Promise(() => {});
    })();
    const stream = await channel.raw.stream({ ...own, endpoint: "mirror", body: endless });
    const outcomes = Promise.allSettled([
      channel.raw.call({ ...own, endpoint: "hang" }),
      channel.raw.call({ service: "svc", endpoint: "hold", peer }),
      stream.body.bytes(),
    ]);
    await channel.ping({ peer });
    await channel.close({ timeout: 0 });
    console.log((await outcomes).map(({ reason }) => reason.code).join());
  }
  assert.equal(await output(main, peer), "cancelled,cancelled,cancelled");
  await aborted((await held.next()).value[0]);
});

test("a process ends by itself when close overtakes listen, or comes twice", async () => {
  async function main({ Channel }) {
    const channel = new Channel({ name: "child" });
    const listening = channel.listen().catch((error) => error.code);
    await Promise.all([channel.close(), channel.close()]);
    await channel.close();
    console.log(await listening, await channel.listen().catch((error) => error.code));
  }
  assert.equal(await output(main), "declined declined");
});

test("what fails after nobody waits for it is no unhandled rejection", async () => {
  async function main({ Channel }) {
    const { EventEmitter, once } = require("node:events");
    const events = new EventEmitter();
    const channel = new Channel({ name: "child", logger: { warn() {}, error() {} } });
    const failLate = async ({ signal }) => {
      events.emit("running");
      await once(signal, "abort");
      throw new Error("late");
    };
    channel.raw.register("late", failLate);
    channel.raw.registerStream("unread", failLate);
    channel.raw.registerStream("broken", async function* () {
      yield "chunk";
      throw new Error("broken");
    });
    channel.raw.registerStream("cleanup", async function* (request) {
      try {
        yield "chunk";
        await failLate(request).catch(() => {});
        yield "chunk";
      } finally {
        await Promise.reject(new Error("cleanup"));
      }
    });
    channel.raw.registerStream("early", () => "answer");
    const own = { service: "child", peer: await channel.listen() };
    const codes = [];

    for (const [how, endpoint] of Object.entries({ call: "late", stream: "unread" })) {
      const controller = new AbortController();
      const call = channel.raw[how]({ ...own, endpoint, signal: controller.signal });
      await once(events, "running");
      controller.abort();
      codes.push(await call.catch((error) => error.code));
    }
    // Nobody reads these bodies, which fail: one by itself, and one as the channel closes.
    for (const endpoint of ["broken", "cleanup"]) await channel.raw.stream({ ...own, endpoint });
    // An upload fails after its call has ended.
    const body = (async function* () {
      yield "chunk";
      await once(events, "answered");
      throw new Error("upload");
    })();
    codes.push(
      `${await (await channel.raw.stream({ ...own, endpoint: "early", body })).body.bytes()}`,
    );
    events.emit("answered");
    await channel.close({ timeout: 0 });
    console.log(codes.join());
  }
  assert.equal(await output(main), "cancelled,cancelled,answer");
});

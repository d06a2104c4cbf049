// Lookups of peer files and DNS names that are repeated, overlap or hang.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { promisify } from "node:util";
import { Channel } from "tchannel-rs";

const require = createRequire(import.meta.url);
const { addon } = require("../lib/addon.js");
const { Lookups, MAX_THREADS_PER_SOURCE } = require("../lib/lookups.js");
const run = promisify(execFile);

/** Replaces the addon's threads with `attempts`: a function to end each one, in order of start. */
function mockThreads(t) {
  const [attempts, answers] = [[], []];
  t.mock.method(addon, "lookUp", (isFile, name, done) => attempts.push(done));
  const lookups = new Lookups((id, outcome) => answers.push([id, outcome]));
  return { attempts, answers, lookups, start: (id) => lookups.start(id, false, t.name) };
}

async function setUp(t) {
  const folder = await mkdtemp(join(tmpdir(), "tchannel-"));
  const server = new Channel({ name: "svc" });
  server.raw.register("echo", ({ body }) => body);
  t.after(() => Promise.all([server.close({ timeout: 0 }), rm(folder, { recursive: true })]));
  return { folder, peerList: JSON.stringify([await server.listen()]) };
}

/** What a process prints that runs `main` in `folder`, and must end by itself. */
async function output(main, folder) {
  const script = `(${main})(${JSON.stringify(require.resolve("tchannel-rs"))})`;
  const { stdout } = await run(process.execPath, ["-e", script], { cwd: folder, timeout: 60_000 });
  return stdout.trim();
}

test("a second lookup overtakes a hung one, whose result is dropped", (t) => {
  const { attempts, answers, start } = mockThreads(t);
  start(1);
  start(1);
  attempts[1]("second");
  start(1);
  attempts[0]("stale");
  attempts[2]("third");
  assert.deepEqual(answers.flat(), [1, "second", 1, "third"]);
});

test("a slow lookup still answers if it finishes first, but not once abandoned", (t) => {
  const { attempts, answers, lookups, start } = mockThreads(t);
  start(1);
  start(1);
  attempts[0]("slow");
  start(2);
  lookups.abandon();
  attempts[2]("abandoned");
  assert.deepEqual(answers.flat(), [1, "slow"]);
});

test("hung lookups take few threads, and block no other source", (t) => {
  const { attempts, answers, lookups, start } = mockThreads(t);
  for (let round = 0; round < 50; round++) start(1);
  start(2);
  assert.equal(attempts.length, MAX_THREADS_PER_SOURCE);
  lookups.start(3, true, "other");
  attempts.pop()("file");
  // The thread that comes free makes one attempt for all the lookups that waited.
  attempts[0]("late");
  assert.equal(attempts.length, MAX_THREADS_PER_SOURCE + 1);
  attempts.at(-1)("queued");
  assert.deepEqual(answers.flat(), [3, "file", 1, "late", 2, "queued"]);
});

test("a channel looks again after a failure", async (t) => {
  const { folder, peerList } = await setUp(t);
  const file = join(folder, "peers.json");
  const options = { peers: [`file://${file}`], peerFileInterval: 10 };
  const client = new Channel({ name: "client", logger: { warn() {}, error() {} }, ...options });
  t.after(() => client.close({ timeout: 0 }));
  const call = () => client.raw.call({ service: "svc", endpoint: "echo", body: "found" });
  await assert.rejects(call(), { code: "no-peer-available", message: /No such file/ });
  await writeFile(file, peerList);
  let outcome;
  while ((outcome = await call().catch((error) => error)).code === "no-peer-available")
    await setTimeout(10);
  assert.equal(`${outcome.body}`, "found");
});

test("hung lookups delay neither Node's own thread pool, nor close, nor exit", async (t) => {
  const { folder, peerList } = await setUp(t);
  // Reading a named pipe that nobody writes to blocks forever.
  await run("mkfifo", [join(folder, "hung")]);
  await writeFile(join(folder, "good"), peerList);
  async function main(path) {
    const channel = new (require(path).Channel)({ name: "client" });
    for (let number = 0; number < 50; number++) channel.setPeers(`hung${number}`, ["file://hung"]);
    channel.setPeers("svc", ["file://good"]);
    const { body } = await channel.raw.call({ service: "svc", endpoint: "echo", body: "answered" });
    await require("node:fs/promises").readFile("good");
    await channel.close();
    console.log(`${body}`);
  }
  assert.equal(await output(main, folder), "answered");
});

test("a lookup may end after the worker that asked for it", async (t) => {
  const { folder } = await setUp(t);
  await run("mkfifo", [join(folder, "slow")]);
  async function main(path) {
    const { Worker } = require("node:worker_threads");
    const fs = require("node:fs/promises");
    const source = `
      new (require(${JSON.stringify(path)}).Channel)({ name: "worker" })
        .setPeers("svc", ["file://slow"]);
      setInterval(() => {}, 1000);`;
    const worker = new Worker(source, { eval: true });
    // Opening waits for the lookup's thread, which then reads until the pipe is closed.
    const pipe = await fs.open("slow", "w");
    await worker.terminate();
    await pipe.writeFile("[]");
    await pipe.close();
    // Gives the thread time to call back into the worker that has ended.
    await require("node:timers/promises").setTimeout(200);
    console.log("survived");
  }
  assert.equal(await output(main, folder), "survived");
});

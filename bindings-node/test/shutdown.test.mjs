// What a closed channel leaves behind. interop/test_shutdown.py has the drain.

import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { Channel } from "tchannel-rs";

const CALLS = 100;

test("log lines that are dropped after the close do not keep the process alive", async () => {
  const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === "Timeout").length;
  const [before, events, lines, failures] = [timers(), new EventEmitter(), [], []];
  const logger = { warn() {}, error: (line) => lines.push(line) };
  const channel = new Channel({ name: "svc", logger });
  channel.raw.register(
    "hold",
    () => new Promise((_, fail) => failures.push(fail) === CALLS && events.emit("held")),
  );
  const call = { service: "svc", endpoint: "hold", peer: await channel.listen() };
  const calls = Promise.allSettled(Array.from({ length: CALLS }, () => channel.raw.call(call)));
  await once(events, "held");
  await Promise.all([channel.close({ timeout: 0 }), calls]);

  for (const fail of failures) fail(new Error("too late"));
  // The failures schedule a flush, which sets the timer in the turn after theirs.
  await setImmediate();
  await setImmediate();
  assert.equal(lines.length, 50);
  assert.equal(timers(), before);
});

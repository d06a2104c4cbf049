// Our Node front end as a worker. ../README.md has the contract.

import { existsSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Channel, loadThrift } from "tchannel-rs";

const options = process.argv.slice(2).map((word) => {
  const [name, value] = word.split("=");
  return [name.replace(/_(.)/g, (_, letter) => letter.toUpperCase()), Number(value) || value];
});
const channel = new Channel({ name: "worker", ...Object.fromEntries(options) });
const waiters = [];
let [started, late, freeSlots] = [0, 0, 4];

function begin(deadline = "") {
  started++;
  const now = 1000 * (performance.timeOrigin + performance.now());
  if (deadline.length > 0 && now > Number(deadline.toString())) late++;
}

function spin() {
  for (const until = performance.now() + 5; performance.now() < until;);
}

const WORK = {
  compute(body) {
    begin(body);
    spin();
  },
  async mixed(body) {
    begin(body);
    await setTimeout(10);
    spin();
  },
  async query(body) {
    begin(body);
    if (freeSlots-- <= 0) await new Promise((resolve) => waiters.push(resolve));
    await setTimeout(20);
    if (freeSlots++ < 0) waiters.shift()();
  },
  block(body) {
    const text = body.toString("latin1", 0, 4096);
    if (text === "briefly") spin();
    while (text.startsWith("/") && !existsSync(text)) spin();
  },
  async hold(body) {
    begin();
    while (!existsSync(body.subarray(0, body.indexOf("\n")))) await setTimeout(100);
  },
  async produce(body) {
    begin();
    if (body.length > 0) await setTimeout(100);
    return Buffer.alloc(8 << 20, "x");
  },
  async flood(peer) {
    const body = Buffer.alloc(1 << 20);
    const call = { service: "worker", endpoint: "block", body, peer: `${peer}`, timeout: 2000 };
    const outcomes = await Promise.allSettled(
      Array.from({ length: 64 }, () => channel.raw.call(call)),
    );
    return `${outcomes.filter(({ reason }) => reason?.code === "busy").length}`;
  },
  counts: () => `${started} ${late}`,
};

for (const [name, work] of Object.entries(WORK)) {
  channel.raw.register(name, ({ body }) => work(body));
}
const { Echo } = loadThrift(fileURLToPath(new URL("../../cli/src/echo.thrift", import.meta.url)));
channel.thrift.register(Echo.echo, async ({ body: { data } }) => {
  const space = data.indexOf(" ");
  const result = (await WORK[data.subarray(0, space)](data.subarray(space + 1))) ?? "";
  return typeof result === "string" ? Buffer.from(result) : result;
});
console.log(`listening on ${await channel.listen()}`);

// A server that finishes its running calls on SIGTERM.

import { setTimeout } from "node:timers/promises";
import { Channel } from "tchannel-rs";

const channel = new Channel({ name: "slow" });
channel.raw.register("echo", ({ body }) => setTimeout(500, body));
process.once("SIGTERM", () => channel.close());
console.log(`listening on ${await channel.listen("127.0.0.1:0")}`);

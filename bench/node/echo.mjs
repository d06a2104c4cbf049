// Our Node front end. ../measuring.py has the contract.

import { Channel, Reply } from "tchannel-rs";
import load from "./load.js";

const channel = new Channel({ name: "echo" });
const [mode, peer] = process.argv.slice(2);

if (mode === "serve") {
  channel.raw.register("echo", ({ body, headers }) => new Reply(body, { headers }));
  console.log(`listening on ${await channel.listen()}`);
} else {
  await load((body) =>
    channel.raw.call({ service: "echo", endpoint: "echo", body, peer, timeout: 30_000 }),
  );
}

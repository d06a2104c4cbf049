// The demo's first hop. Its argument is the address of the next.

import { Channel } from "tchannel-rs";

const channel = new Channel({ name: "shop", peers: [process.argv[2]] });

channel.json.register("buy", async ({ body, caller, timeout }) => {
  console.error(`  Node    shop::buy, from ${caller}, ${Math.round(timeout)} ms left`);
  const order = await channel.json.call({ service: "orders", endpoint: "place", body });
  return { ...order.body, hops: ["Node", ...order.body.hops] };
});

console.log(`listening on ${await channel.listen()}`);
process.stdin.resume().on("end", () => channel.close());

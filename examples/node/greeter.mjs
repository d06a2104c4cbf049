// A service and its client in one process.

import { Channel } from "tchannel-rs";

const server = new Channel({ name: "greeter" });
server.json.register("greet", async ({ body }) => ({ greeting: `Hello, ${body.name}!` }));
const peer = await server.listen("127.0.0.1:0");

const client = new Channel({ name: "client" });
const { body } = await client.json.call({
  service: "greeter",
  endpoint: "greet",
  body: { name: "Ada" },
  peer,
  timeout: 5000,
});
console.log(body.greeting);

await Promise.all([client.close(), server.close()]);

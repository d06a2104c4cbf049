// A Thrift service and its client, straight from the IDL file.

import { Channel, loadThrift } from "tchannel-rs";

const { Greeter, Nameless } = loadThrift(new URL("../greeter.thrift", import.meta.url));
const channel = new Channel({ name: "greeter" });
channel.thrift.register(Greeter.greet, ({ body }) => {
  if (!body.name) throw new Nameless({ message: "who are you?" });
  return `Hello, ${body.name}!`;
});
const peer = await channel.listen("127.0.0.1:0");

const call = { service: "greeter", method: Greeter.greet, body: { name: "Ada" }, peer };
console.log((await channel.thrift.call(call)).body);
await channel.close();

// Our Node front end as a peer. ../README.md has the contract.

import { once } from "node:events";
import { createInterface } from "node:readline";
import { Channel, Reply, TChannelError, loadThrift } from "tchannel-rs";

const CODES = "ok timeout cancelled busy declined unexpected bad-request network".split(" ");
const channel = new Channel({ name: "peer" });

const echo = async ({ body, headers }) => new Reply(body, { headers });
channel.raw.register("echo", echo);
channel.json.register("jecho", echo);
channel.raw.register("fail", ({ body, headers }) => new Reply(body, { headers, ok: false }));
channel.json.register("jfail", () => new Reply({ type: "error", message: "boom" }, { ok: false }));
channel.raw.register("busy", () => {
  throw new TChannelError("busy", "try later");
});
channel.raw.register("throw", async ({ body }) => {
  throw new Error(body.toString());
});
channel.raw.register("hang", async ({ signal }) => {
  console.log("event hang");
  await once(signal, "abort");
  console.log("event cancelled");
});

const { SimpleService, SimpleErr } = loadThrift("simple.thrift");
channel.thrift.register(
  SimpleService.Call,
  ({ body, headers }) => new Reply(body.arg, { headers }),
);
channel.thrift.register(SimpleService.Simple, () =>
  Promise.reject(new SimpleErr({ message: "boom" })),
);

async function callThrift({ endpoint, ...call }) {
  try {
    const { headers, body } = await channel.thrift.call({
      ...call,
      method: SimpleService[endpoint],
    });
    return { ok: true, headers, body: { success: body } };
  } catch (error) {
    if (!(error instanceof SimpleErr)) throw error;
    return { ok: false, headers: {}, body: { simpleErr: error } };
  }
}

const commands = {
  async call(peer, scheme, service, endpoint, timeout, cancelAfter, ...args) {
    const json = scheme !== "raw";
    const decode = (hex) => Buffer.from(hex.slice(1), "hex");
    const encode = (value) =>
      `x${Buffer.from(json ? JSON.stringify(value) : value).toString("hex")}`;
    const [headers, body] = args.map((arg) => (json ? JSON.parse(decode(arg)) : decode(arg)));
    const signal = +cancelAfter ? AbortSignal.timeout(+cancelAfter) : undefined;
    const call = { peer, service, endpoint, headers, body, signal, timeout: +timeout };
    const response = await (scheme === "thrift" ? callThrift(call) : channel[scheme].call(call));
    return `${response.ok ? "ok" : "failed"} ${encode(response.headers)} ${encode(response.body)}`;
  },
  ping: (peer) => channel.ping({ peer }).then(() => "ok x x"),
};

console.log(`listening on ${await channel.listen()}`);
for await (const line of createInterface({ input: process.stdin })) {
  const [command, ...args] = line.split(" ");
  const failure = (error) => `error ${CODES.indexOf(error.code)} ${error.message}`;
  console.log(await commands[command](...args).catch(failure));
}
await channel.close({ timeout: 0 });

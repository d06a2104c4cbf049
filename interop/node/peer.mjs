// Our Node front end as a peer. ../README.md has the contract.

import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout } from "node:timers/promises";
import { BusinessError, Channel, Reply, TChannelError, loadThrift } from "tchannel-rs";

const CODES = "ok timeout cancelled busy declined unexpected bad-request network".split(" ");
const options = [...(process.env.PEER_OPTIONS ?? "").matchAll(/(\w+)=(\d+)/g)].map(
  ([, name, value]) => [name.replace(/_(.)/g, (_, letter) => letter.toUpperCase()), Number(value)],
);
const channel = new Channel({ name: "peer", ...Object.fromEntries(options) });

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
async function hang({ signal }) {
  console.log("event hang");
  await once(signal, "abort");
  console.log("event cancelled");
}
channel.raw.register("hang", hang);

const { Fleet, SimpleService, SimpleErr } = loadThrift("simple.thrift");
channel.thrift.register(
  SimpleService.Call,
  ({ body, headers }) => new Reply(body.arg, { headers }),
);
channel.thrift.register(SimpleService.Simple, () =>
  Promise.reject(new SimpleErr({ message: "boom" })),
);

const ORIGIN = { "log-id": "L", cluster: "C", idc: "I", "acl-token": "A" };
channel.thrift.register(Fleet.Act, async (request) => {
  const {
    body: { what },
    headers,
    transportHeaders,
  } = request;
  if (what === "refuse") throw new BusinessError(404, "gone", { k: "v" });
  if (what === "throw") throw new Error(what);
  if (what === "hang") return hang(request);
  if (what !== "origin")
    return (
      await channel.thrift.call({
        peer: what,
        service: "peer",
        method: Fleet.Act,
        body: { what: "origin" },
      })
    ).body;
  return [
    ...Object.keys(ORIGIN).map((key) => transportHeaders[key]),
    headers.near,
    headers.RPC_PERSIST_far,
  ].join();
});
channel.thrift.register(Fleet.Notify, ({ body }) => console.log(`event ${body.text}`));

channel.raw.registerStream("mirror", echo);
channel.raw.registerStream("broken", async function* () {
  yield Buffer.of(0);
  throw new TChannelError("busy", "try later");
});
channel.thrift.registerStream(SimpleService.Mirror, ({ body }) => body);

const named = (headers, wanted) => headers.filter(([name]) => name.toLowerCase() === wanted);
channel.http.register(
  ({ method, url, headers, body }) => {
    const line = ["x-line", `${method} ${url}`];
    return { status: 201, reason: url, headers: [...named(headers, "x-a"), line], body };
  },
  { service: "web" },
);

const PATTERN = Buffer.alloc(
  100_400,
  Uint8Array.from({ length: 251 }, (_, at) => at),
);
const ok = (...args) => `ok ${args.map((arg) => `x${Buffer.from(arg).toString("hex")}`).join(" ")}`;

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
  async stream(peer, endpoint, timeout, count, pause) {
    const call = { peer, service: "peer", endpoint, timeout: +timeout, headers: "h" };
    const { headers, body } = await channel.raw.stream({
      ...call,
      body: Array(+count).fill(PATTERN),
    });
    let [right, pauseAt] = [0, 0];
    for await (const chunk of body) {
      if (right >= pauseAt) pauseAt += await setTimeout(+pause, 2 ** 28);
      if (chunk.equals(PATTERN.subarray(right % 251, (right % 251) + chunk.length)))
        right += chunk.length;
    }
    return ok(headers, `${right}`);
  },
  async items(peer, count) {
    const sent = Array.from({ length: +count }, (_, i3) => ({ b1: true, s2: "item", i3 }));
    const call = { peer, service: "peer", method: SimpleService.Mirror, body: sent };
    let right = 0;
    for await (const item of (await channel.thrift.stream(call)).body) right += item.i3 === right;
    return ok("", `${right}`);
  },
  async http(peer, method, url, hex) {
    const call = {
      peer,
      service: "web",
      endpoint: "http",
      method,
      url,
      headers: { "x-a": ["1", "2"] },
    };
    const { status, headers, body } = await channel.http.call({
      ...call,
      body: Buffer.from(hex.slice(1), "hex"),
    });
    const values = (name) =>
      named(headers, name)
        .map(([, value]) => value)
        .join("+");
    return ok(`${status} ${values("x-a")} ${values("x-line")}`, body);
  },
  async fleet(peer, method, timeout, text) {
    const call = {
      peer,
      service: "peer",
      method: Fleet[method],
      timeout: +timeout,
      transportHeaders: ORIGIN,
    };
    const [headers, body] = [
      { near: "1", RPC_PERSIST_far: "2" },
      method === "Act" ? { what: text } : { text },
    ];
    try {
      return ok("", (await channel.thrift.call({ ...call, headers, body })).body ?? "");
    } catch (error) {
      if (!(error instanceof BusinessError)) throw error;
      return ok("", `${error.code} ${error.message} ${error.extra.k}`).replace("ok", "failed");
    }
  },
  async close(timeout) {
    const options = timeout === "-" ? {} : { timeout: +timeout };
    channel.close(options).then(() => console.log("event closed"));
    return "ok x x";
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

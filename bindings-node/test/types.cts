// Checked by tsc and never run: the declarations fit both their users and the implementation.

import { Channel, Reply, TChannelError, type Request } from "tchannel-rs";
import channelModule = require("../lib/channel.js");
import errorModule = require("../lib/errors.js");
import requestModule = require("../lib/request.js");
import idlModule = require("../lib/thrift-idl.js");
import replyModule = require("../lib/reply.js");

channelModule.Channel satisfies typeof Channel;
errorModule.TChannelError.prototype satisfies TChannelError;
idlModule satisfies Pick<
  typeof import("tchannel-rs"),
  "loadThrift" | "loadMeta" | "encodeThrift" | "decodeThrift"
>;
replyModule.Reply satisfies typeof Reply;
requestModule.Request.prototype satisfies Request<Buffer, Buffer>;

export async function use(): Promise<string> {
  await using channel = new Channel({ name: "a", checksum: "crc32" });
  channel.raw.register("echo", ({ body, headers }) => new Reply(body, { headers }));
  channel.json.register<{ name: string }>("greet", async ({ body }) => body.name.length);
  channel.raw.registerStream("upper", async function* ({ body }) {
    for await (const chunk of body) yield chunk.toString().toUpperCase();
  });
  channel.http.register(({ body }) => ({ headers: { "set-cookie": ["a", "b"] }, body }));
  // @ts-expect-error: a raw body is bytes.
  channel.raw.register("wrong", () => 7);
  // @ts-expect-error: there is no such code.
  new TChannelError("Busy");
  return (await channel.json.call<{ text: string }>({ service: "a", endpoint: "b" })).body.text;
}

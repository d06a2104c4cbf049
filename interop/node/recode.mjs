// Reads lines of `PROTOCOL HEX`, each an Item of the IDL given, and writes each item again.

import { createInterface } from "node:readline";
import { decodeThrift, encodeThrift, loadThrift } from "tchannel-rs";

const { Item } = loadThrift(process.argv[2]);
for await (const line of createInterface({ input: process.stdin })) {
  const [protocol, hex] = line.split(" ");
  const item = decodeThrift(Item, Buffer.from(hex, "hex"), { protocol });
  console.log(encodeThrift(Item, item, { protocol }).toString("hex"));
}

// Times one Node library. run.py has the contract.

"use strict";

const { readFileSync } = require("node:fs");

const [library, path, hex, seconds] = process.argv.slice(2);
const data = Buffer.from(hex, "hex");

function ours() {
  const { decodeThrift, encodeThrift, loadThrift } = require("tchannel-rs");
  const { Order } = loadThrift(path);
  return { encode: (order) => encodeThrift(Order, order), decode: () => decodeThrift(Order, data) };
}

function thriftrw() {
  const { Order } = new (require("thriftrw").Thrift)({ source: readFileSync(path, "ascii") });
  return { encode: (order) => Order.toBuffer(order), decode: () => Order.fromBuffer(data) };
}

function microseconds(action, millis) {
  const start = performance.now();
  let count = 0;
  for (; performance.now() - start < millis; count += 20) for (let i = 0; i < 20; i++) action();
  return ((performance.now() - start) / count) * 1000;
}

const { encode, decode } = { ours, thriftrw }[library]();
const order = decode();
if (!encode(order).equals(data)) throw new Error("the bytes differ");
for (const action of [() => encode(order), decode]) {
  microseconds(action, seconds * 500);
  console.log(String(microseconds(action, seconds * 1000)));
}

"use strict";

const { randomBytes } = require("node:crypto");

/**
 * The client's half of the contract in ../measuring.py.
 * @param {(body: Buffer) => Promise<{ body: Buffer }>} echo
 */
module.exports = async function load(echo) {
  const [inFlight, size, warmUp, measured] = process.argv.slice(4).map(Number);
  const times = new Float32Array(1 << 16);
  console.log("started");
  const start = performance.now() + warmUp;
  let count = 0;
  const worker = async () => {
    const body = randomBytes(size);
    for (let sent = performance.now(); sent < start + measured;) {
      if (!body.equals((await echo(body)).body)) throw new Error("wrong answer");
      const now = performance.now();
      if (now >= start && now < start + measured) times[count++ & 0xffff] = 1000 * (now - sent);
      sent = now;
    }
  };
  await Promise.all(Array.from({ length: inFlight }, worker));
  const sorted = times.slice(0, count).sort();
  const at = (/** @type {number} */ share) => sorted[Math.floor(share * sorted.length)];
  console.log(`${count} ${at(0.5)} ${at(0.99)}`);
};

"use strict";

const { randomBytes } = require("node:crypto");

/**
 * The client's half of the contract in ../run.py.
 * @param {(body: Buffer) => Promise<{ body: Buffer }>} echo
 */
module.exports = async function load(echo) {
  const [inFlight, size, warmUp, measured] = process.argv.slice(4).map(Number);
  const start = performance.now() + warmUp;
  let count = 0;
  const worker = async () => {
    const body = randomBytes(size);
    for (;;) {
      if (!body.equals((await echo(body)).body)) throw new Error("wrong answer");
      const now = performance.now();
      if (now >= start + measured) return;
      if (now >= start) count++;
    }
  };
  await Promise.all(Array.from({ length: inFlight }, worker));
  console.log(String(count));
};

"use strict";

// Allocates the buffers that the addon's bytes are copied to, and frees large buffers sooner than
// V8's garbage collector would.

const { addon } = require("./addon.js");

const MIB = 2 ** 20;
const SLAB_LENGTH = 64 * 1024;
const MIN_FREED_LENGTH = 16 * 1024;

let [slab, slabUsed] = [Buffer.alloc(0), 0];
let bytesSinceCollection = 0;

/**
 * Returns the bytes that an engine or an IDL has staged.
 * @param {import("./addon.js").Engine | import("./addon.js").Idl} source
 * @param {number} length
 */
function takeStaged(source, length) {
  const buffer = allocate(length);
  source.copyStaged(buffer);
  return buffer;
}

/**
 * A slab allocator. Node's own pool serves only buffers under 4 KiB, which is less than one turn's
 * calls take, and a separate allocation would cost more than those calls.
 * @param {number} length
 */
function allocate(length) {
  if (length > SLAB_LENGTH / 4) return Buffer.allocUnsafeSlow(length);
  if (slabUsed + length > slab.length) [slab, slabUsed] = [Buffer.allocUnsafeSlow(SLAB_LENGTH), 0];
  return slab.subarray(slabUsed, (slabUsed += length));
}

/**
 * Frees a large buffer that nothing uses any more. V8 would let tens of megabytes of them pile up.
 * @param {Buffer} buffer
 */
function freeBuffer(buffer) {
  if (buffer.length >= MIN_FREED_LENGTH && buffer.length === buffer.buffer.byteLength)
    addon.detach(buffer.buffer);
}

/**
 * Triggers a minor garbage collection for every 2 MiB of stream chunks. V8 waits until young
 * buffers add up to 32 MiB, which would be most of a streaming process's memory. An untouched
 * buffer counts towards that threshold but occupies no memory.
 * @param {number} chunkLength
 */
function hastenCollection(chunkLength) {
  if ((bytesSinceCollection += chunkLength) < 2 * MIB) return;
  bytesSinceCollection = 0;
  // glibc would put a smaller buffer in its heap, and later touch those pages for other buffers.
  Buffer.allocUnsafeSlow(33 * MIB);
}

module.exports = { freeBuffer, hastenCollection, takeStaged };

"use strict";

// Serializes JavaScript values as tapes, the flat form in which they cross to the addon's Thrift
// codec and back. `src/thrift_values/` documents the format. Nothing here knows a Thrift type.

const { isMap, isSet, isUint8Array } = require("node:util").types;

const ABSENT = 0;
const FALSE = 1;
const TRUE = 2;
const NUMBER = 3;
const BIGINT = 4;
const TEXT = 5;
const BYTES = 6;
const LIST = 7;
const SET = 8;
const MAP = 9;
const OBJECT = 10;
// Tags only on tapes to the addon.
const UNSUPPORTED = 11;
const FIELD_NAME = 13;
// Tags only on tapes from the addon.
const ENUM_MEMBER = 11;
const REPEAT = 12;
const SHARED_TEXT = 13;

const NO_FIELD = 0xffffffff;
const [MIN_I64, MAX_I64] = [-(2n ** 63n), 2n ** 63n - 1n];
const POOLED_CAPACITY = 64 * 1024;
/** Up to this length, a loop beats a call into Node's own string conversion. */
const MAX_SHORT_TEXT = 40;
/** Masks the bits that make either of two packed UTF-16 units non-ASCII. */
const NOT_ASCII = ~0x007f007f;

/**
 * A field's name, its position in the IDL's list of names, and the name that last followed it.
 * @typedef {{ key: string, position: number, next: FieldName | undefined }} FieldName
 */
/** @typedef {{ make: () => any, fields: string[] }} StructShape */

/**
 * Describes an object whose content is not in its enumerable properties, such as a Promise or a
 * Date. Returns false for any other object.
 * @param {object} value
 */
function describeUnsupported(value) {
  const kind = Object.prototype.toString.call(value).slice("[object ".length, -1);
  if (kind === "Error") {
    return (
      Object.getOwnPropertyDescriptor(value, "message")?.enumerable === false && "a plain Error"
    );
  }
  return kind !== "Object" && `an instance of ${kind}`;
}

/** A growable buffer that is reused for one tape after another. */
class Tape {
  buffer = Buffer.allocUnsafeSlow(POOLED_CAPACITY);
  view = new DataView(this.buffer.buffer);
  capacity = POOLED_CAPACITY;
  end = 0;
  /** @type {Map<string, FieldName>} */
  names = new Map();

  /** @param {number} length */
  reserve(length) {
    if (this.end + length > this.capacity) this.grow(length);
  }

  /** @param {number} length */
  grow(length) {
    this.capacity = Math.max(this.end + length, 2 * this.capacity);
    const grown = Buffer.allocUnsafeSlow(this.capacity);
    this.buffer.copy(grown, 0, 0, this.end);
    this.buffer = grown;
    this.view = new DataView(grown.buffer);
  }

  /**
   * @param {unknown} value
   * @param {number} depth How much deeper the value may nest. This also stops a cycle.
   */
  put(value, depth) {
    this.reserve(9);
    const at = this.end++;
    if (typeof value === "string") {
      this.putText(at, TEXT, value);
    } else if (typeof value === "number") {
      this.buffer[at] = NUMBER;
      this.view.setFloat64(at + 1, value, true);
      this.end += 8;
    } else if (typeof value === "bigint" && value >= MIN_I64 && value <= MAX_I64) {
      this.buffer[at] = BIGINT;
      this.view.setBigInt64(at + 1, value, true);
      this.end += 8;
    } else if (typeof value === "boolean") {
      this.buffer[at] = value ? TRUE : FALSE;
    } else if (value === undefined || value === null) {
      this.buffer[at] = ABSENT;
    } else if (typeof value === "object") {
      if (depth < 0)
        throw new TypeError("the value has a cycle, or nests deeper than maxThriftDepth");
      this.end += 4;
      this.finishContainer(at, this.putChildren(value, depth - 1));
    } else {
      this.putText(
        at,
        UNSUPPORTED,
        typeof value === "bigint" ? "a BigInt beyond 64 bits" : `a ${typeof value}`,
      );
    }
  }

  /**
   * Writes the content of an object, and returns its tag.
   * @param {any} value
   * @param {number} depth
   */
  putChildren(value, depth) {
    if (Array.isArray(value)) {
      for (let index = 0; index < value.length; index++) this.put(value[index], depth);
      return LIST;
    } else if (Object.getPrototypeOf(value) !== Object.prototype) {
      if (value instanceof Uint8Array || isUint8Array(value)) {
        this.reserve(value.length);
        this.buffer.set(value, this.end);
        this.end += value.length;
        return BYTES;
      } else if (value instanceof Map || isMap(value)) {
        for (const [key, item] of value) {
          this.put(key, depth);
          this.put(item, depth);
        }
        return MAP;
      } else if (isSet(value)) {
        for (const item of value) this.put(item, depth);
        return SET;
      }
      const kind = describeUnsupported(value);
      if (kind) {
        this.reserve(3 * kind.length);
        this.end += this.buffer.write(kind, this.end);
        return UNSUPPORTED;
      }
    }
    /** @type {FieldName | undefined} */
    let name;
    for (const key in value) {
      if (!Object.prototype.hasOwnProperty.call(value, key)) continue;
      // Keys mostly come in the same order as last time, and predicting them saves a lookup.
      if (name === undefined) name = this.names.get(key);
      else if (name.next !== undefined && name.next.key === key) name = name.next;
      else name = name.next = this.names.get(key);
      if (name === undefined) {
        this.put(key, depth);
      } else {
        this.reserve(5);
        this.buffer[this.end] = FIELD_NAME;
        this.view.setUint32(this.end + 1, name.position, true);
        this.end += 5;
      }
      this.put(value[key], depth);
    }
    return OBJECT;
  }

  /**
   * @param {number} at
   * @param {number} tag
   * @param {string} text
   */
  putText(at, tag, text) {
    this.reserve(4 + 3 * text.length);
    const { buffer, view } = this;
    let length = 0;
    if (text.length <= MAX_SHORT_TEXT) {
      for (; length + 4 <= text.length; length += 4) {
        const even = text.charCodeAt(length) | (text.charCodeAt(length + 2) << 16);
        const odd = text.charCodeAt(length + 1) | (text.charCodeAt(length + 3) << 16);
        if ((even | odd) & NOT_ASCII) break;
        view.setInt32(at + 5 + length, even | (odd << 8), true);
      }
      for (let code; length < text.length && (code = text.charCodeAt(length)) < 0x80;)
        buffer[at + 5 + length++] = code;
    }
    if (length < text.length) length = buffer.write(text, at + 5);
    buffer[at] = tag;
    view.setUint32(at + 1, length, true);
    this.end = at + 5 + length;
  }

  /**
   * @param {number} at
   * @param {number} tag
   */
  finishContainer(at, tag) {
    this.buffer[at] = tag;
    this.view.setUint32(at + 1, this.end - at - 5, true);
  }

  /**
   * Runs the steps of a tape from the addon, and returns the last value.
   * @param {StructShape[]} structs
   * @param {string[][]} enums
   */
  build(structs, enums) {
    const { buffer, view } = this;
    const end = this.end - 8 - view.getUint32(this.end - 8, true);
    const shared = buffer.toString("latin1", end, this.end - 8);
    const values = new Array(view.getUint32(this.end - 4, true));
    let value;
    for (let at = 0, count = 0, sharedAt = 0; at < end; values[count++] = value) {
      const tag = buffer[at++];
      if (tag === TRUE || tag === FALSE) {
        value = tag === TRUE;
        continue;
      } else if (tag === NUMBER || tag === BIGINT) {
        value = tag === NUMBER ? view.getFloat64(at, true) : view.getBigInt64(at, true);
        at += 8;
        continue;
      }
      const head = view.getUint32(at, true);
      at += 4;
      if (tag === SHARED_TEXT) {
        value = shared.slice(sharedAt, (sharedAt += head));
      } else if (tag === OBJECT) {
        const { make, fields } = structs[head];
        value = make();
        for (let field = 0; field < fields.length; field++, at += 4) {
          const slot = view.getUint32(at, true);
          if (slot !== NO_FIELD) value[fields[field]] = values[slot];
        }
      } else if (tag === LIST || tag === SET) {
        const items = new Array(head);
        for (let item = 0; item < head; item++, at += 4)
          items[item] = values[view.getUint32(at, true)];
        value = tag === SET ? new Set(items) : items;
      } else if (tag === MAP) {
        value = new Map();
        for (let left = head; left > 0; left--, at += 8) {
          value.set(values[view.getUint32(at, true)], values[view.getUint32(at + 4, true)]);
        }
      } else if (tag === ENUM_MEMBER) {
        value = enums[head][view.getUint32(at, true)];
        at += 4;
      } else if (tag === REPEAT) {
        value = values[head];
      } else {
        const bytes = buffer.subarray(at, (at += head));
        value = tag === TEXT ? bytes.toString() : Buffer.from(bytes);
      }
    }
    return value;
  }
}

/** @type {Tape | undefined} Unset while in use, since a getter may start a second conversion. */
let pooledTape;

function acquireTape() {
  const tape = pooledTape ?? new Tape();
  pooledTape = undefined;
  tape.end = 0;
  return tape;
}

/** @param {Tape} tape */
function releaseTape(tape) {
  if (tape.capacity === POOLED_CAPACITY) pooledTape = tape;
}

/**
 * Returns a buffer that starts with the tape of `value`. The next conversion overwrites it.
 * @param {unknown} value
 * @param {Map<string, FieldName>} names
 * @param {number} maxDepth
 */
function writeTape(value, names, maxDepth) {
  const tape = acquireTape();
  try {
    tape.names = names;
    tape.put(value, maxDepth);
    return tape.buffer;
  } finally {
    releaseTape(tape);
  }
}

/**
 * Builds the value of the tape that `idl` has staged.
 * @param {import("./addon.js").Idl} idl
 * @param {number} length
 * @param {StructShape[]} structs
 * @param {string[][]} enums
 */
function readTape(idl, length, structs, enums) {
  const tape = acquireTape();
  try {
    tape.reserve(length);
    idl.copyStaged(tape.buffer);
    tape.end = length;
    return tape.build(structs, enums);
  } finally {
    releaseTape(tape);
  }
}

module.exports = { readTape, writeTape };

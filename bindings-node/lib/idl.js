"use strict";

// An IDL file as JavaScript objects, and conversion by it.

const { fileURLToPath } = require("node:url");
const { requireString } = require("./error.js");
const { addon, take } = require("./native.js");
const { readTape, writeTape } = require("./tape.js");

/**
 * The very string that `for…in` gives for this key, which compares with it in one step.
 * @param {string} key
 */
const internalized = (key) => Object.keys({ [key]: 0 })[0];

/** Converts the values of one loaded IDL. What it refuses is a `TypeError`. */
class Converter {
  /**
   * @param {import("./native.js").Idl} idl
   * @param {import("./tape.js").StructShape[]} structs
   * @param {string[][]} enums
   * @param {string[]} names
   */
  constructor(idl, structs, enums, names) {
    this.names = new Map(
      names.map((key, position) => [key, { key: internalized(key), position, next: undefined }]),
    );
    this.idl = idl;
    this.structs = structs;
    this.enums = enums;
  }

  /**
   * @param {unknown} value
   * @param {number} maxDepth
   * @param {(tape: Buffer) => number} encode
   */
  write(value, maxDepth, encode) {
    const tape = writeTape(value, this.names, maxDepth);
    try {
      return take(this.idl, encode(tape));
    } catch (error) {
      throw invalid(error);
    }
  }

  /** @param {() => number} decode Gives a negative length for a value to throw. */
  read(decode) {
    const length = checked(decode);
    const value = readTape(this.idl, Math.abs(length), this.structs, this.enums);
    if (length < 0) throw value;
    return value;
  }
}

/** A value does not fit its type, or bytes hold no such value. */
class InvalidValue extends TypeError {}

/** @param {any} error What the addon threw. */
const invalid = (error) => new InvalidValue(error.message);

/**
 * @template T
 * @param {() => T} action
 */
function checked(action) {
  try {
    return action();
  } catch (error) {
    throw invalid(error);
  }
}

/** @typedef {{ converter: Converter, index: number }} TypeInfo */
/** @typedef {{ converter: Converter, endpoint: string, args: number, result: number, returns: boolean, oneway: boolean, throws: [number, Function][] }} MethodInfo */

/** @type {WeakMap<object, TypeInfo>} */
const TYPES = new WeakMap();
/** @type {WeakMap<object, MethodInfo>} */
const METHODS = new WeakMap();

/** A file that is loaded twice has two classes for an exception, with the same name and fields. */
const SIGNATURE = Symbol("signature");

/**
 * @param {any} value
 * @param {Function} Exception
 */
const isException = (value, Exception) => value?.[SIGNATURE] === Exception.prototype[SIGNATURE];

/**
 * @param {string} name
 * @param {string[]} fields
 */
function exceptionClass(name, fields) {
  const Exception = class extends Error {
    /** @param {object} [values] */
    constructor(values) {
      super();
      Object.assign(this, values);
    }
  };
  Object.defineProperty(Exception, "name", { value: name });
  Object.defineProperty(Exception.prototype, "name", { value: name, writable: true });
  Object.defineProperty(Exception.prototype, SIGNATURE, { value: [name, ...fields].join() });
  return Exception;
}

/** @param {import("./native.js").Idl} idl */
function makeModule(idl) {
  /** @type {import("./native.js").Description} */
  const { names, structs, enums, services, files } = JSON.parse(idl.describe());
  /** @type {import("./tape.js").StructShape[]} */
  const shapes = [];
  const converter = new Converter(idl, shapes, enums, names);
  const types = structs.map(({ name, kind, fields }, index) => {
    const Exception = kind === "Exception" ? exceptionClass(name, fields) : undefined;
    // Without a prototype, a field called __proto__ is a field like any other.
    const plain = fields.includes("__proto__") ? () => Object.create(null) : () => ({});
    shapes.push({ make: Exception ? () => new Exception() : plain, fields });
    const type = Exception ?? Object.freeze({ name });
    TYPES.set(type, { converter, index });
    return type;
  });

  /** @param {(typeof services)[0][0]} description */
  const makeMethod = ([name, endpoint, args, result, oneway]) => {
    const method = Object.freeze({ endpoint, args: types[args], result: types[result] });
    /** @type {any[]} */
    const throws = structs[result].structs.flatMap((index, at) =>
      index === null ? [] : [[at, types[index]]],
    );
    const returns = structs[result].fields.length > throws.length;
    METHODS.set(method, { converter, endpoint, args, result, returns, oneway, throws });
    return [name, method];
  };
  /** @type {Record<string, object[]>} */
  const byKind = {
    struct: types,
    enum: enums.map((members) =>
      Object.freeze(Object.fromEntries(members.map((name) => [name, name]))),
    ),
    service: services.map((methods) => Object.freeze(Object.fromEntries(methods.map(makeMethod)))),
    file: [],
  };
  files.forEach((definitions, file) => {
    const entries = definitions.map(([name, kind, index]) => [
      name,
      kind === "constant" ? converter.read(() => idl.constant(file, name)) : byKind[kind][index],
    ]);
    byKind.file.push(Object.freeze(Object.fromEntries(entries)));
  });
  return byKind.file.at(-1);
}

/**
 * @param {string | URL} path
 * @param {{ includePaths?: readonly string[] }} [options]
 * @returns {any}
 */
function loadThrift(path, { includePaths = [] } = {}) {
  if (!Array.isArray(includePaths)) throw new TypeError("includePaths must be an array of folders");
  const file =
    path instanceof URL ? fileURLToPath(path) : requireString(path, "the IDL file's path");
  return makeModule(new addon.Idl(file, includePaths));
}

/** @returns {any} */
function loadMeta() {
  return makeModule(new addon.Idl(undefined, []));
}

/**
 * @param {object} type
 * @param {import("../index.js").ThriftOptions} options
 */
function prepare(type, { protocol = "binary" }) {
  const info = TYPES.get(type);
  if (!info) throw new TypeError("expected a struct, a union or an exception from loadThrift");
  if (protocol !== "binary" && protocol !== "compact") {
    throw new TypeError(`unknown protocol ${JSON.stringify(protocol)}; use binary or compact`);
  }
  return { converter: info.converter, index: info.index, compact: protocol === "compact" };
}

const DEPTH = addon.DEFAULT_MAX_THRIFT_DEPTH;

/**
 * @param {object} type
 * @param {unknown} value
 * @param {import("../index.js").ThriftOptions} [options]
 */
function encodeThrift(type, value, options = {}) {
  const { converter, index, compact } = prepare(type, options);
  return converter.write(value, DEPTH, (tape) => converter.idl.encode(index, tape, compact, DEPTH));
}

/**
 * @param {object} type
 * @param {Uint8Array} bytes
 * @param {import("../index.js").ThriftOptions} [options]
 */
function decodeThrift(type, bytes, options = {}) {
  const { converter, index, compact } = prepare(type, options);
  if (!ArrayBuffer.isView(bytes))
    throw new TypeError(`bytes must be a Uint8Array, not ${typeof bytes}`);
  return converter.read(() => converter.idl.decode(index, bytes, compact, DEPTH));
}

/** @param {object} method */
function methodInfo(method) {
  const info = METHODS.get(method);
  if (!info) throw new TypeError("expected a method from loadThrift, such as idl.Service.method");
  return info;
}

module.exports = {
  InvalidValue,
  checked,
  decodeThrift,
  encodeThrift,
  isException,
  loadMeta,
  loadThrift,
  methodInfo,
};

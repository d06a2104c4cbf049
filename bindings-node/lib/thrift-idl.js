"use strict";

// Loads a Thrift IDL file as JavaScript objects, and encodes and decodes the values of its types.

const { fileURLToPath } = require("node:url");
const { addon } = require("./addon.js");
const { takeStaged } = require("./buffers.js");
const { readTape, writeTape } = require("./thrift-values.js");
const { checkString } = require("./validate.js");

/**
 * Returns V8's interned copy of `key`. `for…in` yields interned keys, which compare by identity.
 * @param {string} key
 */
const intern = (key) => Object.keys({ [key]: 0 })[0];

/** Converts the values of one loaded IDL. An invalid value throws an `InvalidValueError`. */
class Converter {
  /**
   * @param {import("./addon.js").Idl} idl
   * @param {import("./thrift-values.js").StructShape[]} structs
   * @param {string[][]} enums
   * @param {string[]} names
   */
  constructor(idl, structs, enums, names) {
    this.names = new Map(
      names.map((key, position) => [key, { key: intern(key), position, next: undefined }]),
    );
    this.idl = idl;
    this.structs = structs;
    this.enums = enums;
  }

  /**
   * @param {unknown} value
   * @param {number} maxDepth
   * @param {(tape: Buffer) => number} stage Stages the encoding of a tape, and returns its length.
   */
  encode(value, maxDepth, stage) {
    const tape = writeTape(value, this.names, maxDepth);
    try {
      return takeStaged(this.idl, stage(tape));
    } catch (error) {
      throw invalidValue(error);
    }
  }

  /** @param {() => number} stage Stages a tape. A negated length means that its value is thrown. */
  decode(stage) {
    const length = checkValue(stage);
    const value = readTape(this.idl, Math.abs(length), this.structs, this.enums);
    if (length < 0) throw value;
    return value;
  }
}

/** A value does not fit its type, or bytes do not decode as that type. */
class InvalidValueError extends TypeError {}

/** @param {any} error What the addon threw. */
const invalidValue = (error) => new InvalidValueError(error.message);

/**
 * Runs `action`, which calls the addon, and rethrows its error as an `InvalidValueError`.
 * @template T
 * @param {() => T} action
 */
function checkValue(action) {
  try {
    return action();
  } catch (error) {
    throw invalidValue(error);
  }
}

/** @typedef {{ converter: Converter, index: number }} TypeInfo */
/** @typedef {{ converter: Converter, endpoint: string, args: number, result: number, returns: boolean, oneway: boolean, throws: [number, Function][] }} MethodInfo */

/** @type {WeakMap<object, TypeInfo>} */
const TYPES = new WeakMap();
/** @type {WeakMap<object, MethodInfo>} */
const METHODS = new WeakMap();

/**
 * The key of an exception's name and field names. A file that is loaded twice has two classes for
 * each exception, and their equal signatures make them interchangeable.
 */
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

/** @param {import("./addon.js").Idl} idl */
function makeModule(idl) {
  /** @type {import("./addon.js").IdlDescription} */
  const { names, structs, enums, services, files } = JSON.parse(idl.describe());
  /** @type {import("./thrift-values.js").StructShape[]} */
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
      kind === "constant" ? converter.decode(() => idl.constant(file, name)) : byKind[kind][index],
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
  const file = path instanceof URL ? fileURLToPath(path) : checkString(path, "the IDL file's path");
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
function resolveType(type, { protocol = "binary" }) {
  const info = TYPES.get(type);
  if (!info) throw new TypeError("expected a struct, a union or an exception from loadThrift");
  if (protocol !== "binary" && protocol !== "compact") {
    throw new TypeError(`unknown protocol ${JSON.stringify(protocol)}; use binary or compact`);
  }
  return { converter: info.converter, index: info.index, compact: protocol === "compact" };
}

const MAX_DEPTH = addon.DEFAULT_MAX_THRIFT_DEPTH;

/**
 * @param {object} type
 * @param {unknown} value
 * @param {import("../index.js").ThriftOptions} [options]
 */
function encodeThrift(type, value, options = {}) {
  const { converter, index, compact } = resolveType(type, options);
  return converter.encode(value, MAX_DEPTH, (tape) =>
    converter.idl.encode(index, tape, compact, MAX_DEPTH),
  );
}

/**
 * @param {object} type
 * @param {Uint8Array} bytes
 * @param {import("../index.js").ThriftOptions} [options]
 */
function decodeThrift(type, bytes, options = {}) {
  const { converter, index, compact } = resolveType(type, options);
  if (!ArrayBuffer.isView(bytes))
    throw new TypeError(`bytes must be a Uint8Array, not ${typeof bytes}`);
  return converter.decode(() => converter.idl.decode(index, bytes, compact, MAX_DEPTH));
}

/** @param {object} method */
function methodInfo(method) {
  const info = METHODS.get(method);
  if (!info) throw new TypeError("expected a method from loadThrift, such as idl.Service.method");
  return info;
}

module.exports = {
  InvalidValueError,
  checkValue,
  decodeThrift,
  encodeThrift,
  isException,
  loadMeta,
  loadThrift,
  methodInfo,
};

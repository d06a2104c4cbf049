// A panic in the addon becomes a thrown error, and never aborts the process.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, readdirSync } from "node:fs";
import { createRequire } from "node:module";
import { test } from "node:test";
import { promisify } from "node:util";

const require = createRequire(import.meta.url);
const ADDON = require.resolve("../tchannel.node");
const SOURCES = new URL("../src/", import.meta.url);

/** Everything in the built addon that runs Rust code, as `function` or `Class.member`. */
function builtExports() {
  return Object.entries(require(ADDON)).flatMap(([name, value]) => {
    if (typeof value !== "function") return [];
    if (!/^[A-Z]/.test(name)) return [name];
    const statics = Object.getOwnPropertyNames(value).filter(
      (key) => !Object.hasOwn(Function.prototype, key) && key !== "prototype",
    );
    const members = [...Object.getOwnPropertyNames(value.prototype), ...statics];
    return members.map((member) => `${name}.${member}`);
  });
}

/** The functions that the Rust source declares with `catch_unwind`, named as in `builtExports`. */
function guardedExports() {
  const declaration = /^impl (\w+)|^( *)#\[napi\(([^)]*)\)\]\s*pub fn (\w+)/gm;
  const guarded = [];
  for (const file of readdirSync(SOURCES, { recursive: true })) {
    if (!file.endsWith(".rs")) continue;
    let className;
    for (const match of readFileSync(new URL(file, SOURCES), "utf8").matchAll(declaration)) {
      const [, implemented, indent, attributes, rustName] = match;
      className = implemented ?? className;
      if (!attributes?.includes("catch_unwind")) continue;
      const name = attributes.includes("constructor")
        ? "constructor"
        : rustName.replace(/_(\w)/g, (_, letter) => letter.toUpperCase());
      guarded.push(indent ? `${className}.${name}` : name);
    }
  }
  return guarded;
}

test("every function, method, constructor and getter has the panic guard", () => {
  const built = builtExports();
  assert.ok(built.includes("Engine.constructor") && built.includes("printable"));
  assert.deepEqual(guardedExports().sort(), built.sort());
});

test("a panic is thrown as an error, and the object stays usable", async () => {
  function main(addon) {
    const idl = new addon.Idl(undefined, []);
    // These indexes are out of bounds. The package itself never passes such ones.
    for (const misuse of [() => idl.checkStreams(999, 999), () => idl.constant(999, "name")]) {
      try {
        misuse();
      } catch (error) {
        console.log(error instanceof Error, error.message.split(":")[0]);
      }
    }
    console.log(JSON.parse(idl.describe()).services.length);
  }
  const script = `(${main})(require(${JSON.stringify(ADDON)}))`;
  const { stdout } = await promisify(execFile)(process.execPath, ["-e", script]);
  assert.equal(stdout, "true index out of bounds\ntrue index out of bounds\n1\n");
});

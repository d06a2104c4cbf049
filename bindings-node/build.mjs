// Builds the addon with cargo and copies it beside this file. npm runs this on a source install.
// Any arguments go to cargo, such as `--features without-tracing`.

import { spawnSync } from "node:child_process";
import { copyFileSync, renameSync } from "node:fs";
import { fileURLToPath } from "node:url";

const here = fileURLToPath(new URL(".", import.meta.url));
const cargo = spawnSync(
  "cargo",
  [
    "build",
    "--release",
    "--locked",
    "-p",
    "tchannel-node",
    "--message-format=json-render-diagnostics",
    ...process.argv.slice(2),
  ],
  { cwd: here, encoding: "utf8", stdio: ["ignore", "pipe", "inherit"], maxBuffer: 1 << 28 },
);
if (cargo.status !== 0) {
  console.error(
    `tchannel-rs is built from source and needs cargo: ${cargo.error?.message ?? "it failed"}`,
  );
  process.exit(1);
}
const artifact = cargo.stdout
  .trim()
  .split("\n")
  .map((line) => JSON.parse(line))
  .findLast((message) => message.target?.name === "tchannel_node");

// Writing over an addon that a process has loaded would crash that process.
copyFileSync(artifact.filenames[0], `${here}new.node`);
renameSync(`${here}new.node`, `${here}tchannel.node`);

// Packs the npm package with the addon that is built, for this platform, into the given folder.

import { execFileSync } from "node:child_process";
import { cpSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

const staged = mkdtempSync(join(tmpdir(), "tchannel-"));
try {
  for (const path of ["bindings-node", "README.md", "LICENSE-APACHE", "LICENSE-MIT"]) {
    cpSync(path, join(staged, path), { recursive: true });
  }
  // Without scripts, nothing runs when it is installed.
  const manifest = JSON.parse(readFileSync("package.json", "utf8"));
  for (const key of ["scripts", "devDependencies", "prettier"]) delete manifest[key];
  Object.assign(manifest, { os: [process.platform], cpu: [process.arch] });
  writeFileSync(join(staged, "package.json"), `${JSON.stringify(manifest, null, 2)}\n`);
  const destination = process.argv[2];
  const pack = ["pack", "--silent", "--pack-destination", destination];
  const name = execFileSync("npm", pack, { cwd: staged, encoding: "utf8" }).trim();
  const named = name.replace(/\.tgz$/, `-${process.platform}-${process.arch}.tgz`);
  renameSync(join(destination, name), join(destination, named));
} finally {
  rmSync(staged, { recursive: true });
}

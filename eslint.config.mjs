import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["build/", "target/"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  { files: ["**/*.js"], languageOptions: { sourceType: "commonjs" } },
];

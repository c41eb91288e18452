import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { languageOptions: { globals: globals.nodeBuiltin } },
  // These hand functions to a page in Chromium.
  { files: ["browser.js", "console.js"], languageOptions: { globals: globals.browser } },
];

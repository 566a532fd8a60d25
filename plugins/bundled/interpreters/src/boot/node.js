// Calls a function under Node.js. The arguments are the file's path and the function's name, and
// stdin holds the file's text. The plugin defines `toJson` ahead of this code.
(async () => {
  const fs = require("fs");
  const Module = require("module");
  const path = require("path");
  const [file, name] = process.argv.splice(1);
  const text = fs.readFileSync(0, "utf8");
  const ctx = JSON.parse(fs.readFileSync(process.env.PLAYBOOK_CONTEXT, "utf8"));
  // `local` is an expression that finds the function, even if the file does not export it.
  const isIdentifier = /^[\p{ID_Start}$_][\p{ID_Continue}$]*$/u.test(name);
  const local = isIdentifier ? `typeof ${name} === "function" ? ${name} : undefined` : "undefined";

  if (process.env.PLAYBOOK_SYS_PATH) {
    process.env.NODE_PATH = [process.env.PLAYBOOK_SYS_PATH, process.env.NODE_PATH || []].flat().join(":");
    Module._initPaths();
  }

  function fromScript() {
    const script = new Module(file);
    script.filename = file;
    script.paths = Module._nodeModulePaths(path.dirname(file));
    Module._cache[file] = script;
    const found = script._compile(`${text}\n;return ${local}`, file);
    script.loaded = true;
    return found || script.exports[name];
  }

  async function fromModule() {
    const url = require("url").pathToFileURL(file).href;
    if (Module.register) {
      const hook = `let job;
        export const initialize = (data) => { job = data; };
        export const load = (url, context, next) => url !== job.url ? next(url, context)
          : {format: "module", source: job.source, shortCircuit: true};`;
      const source = `${text}\n;export const __playbook = ${local};`;
      Module.register(`data:text/javascript,${encodeURIComponent(hook)}`, {data: {url, source}});
    }
    const exported = await import(url);
    return exported.__playbook || exported[name];
  }

  function isModule() {
    if (!file.endsWith(".js")) return file.endsWith(".mjs");
    try {
      require("vm").compileFunction(text);
      return false;
    } catch (error) {
      return /\b(import|export|await)\b/.test(error.message);
    }
  }

  const action = isModule() ? await fromModule() : fromScript();
  if (typeof action !== "function") throw `${file} has no function ${name} at its top level`;
  const reportUnsettled = () => {
    console.error(`${name} waits for a promise that nothing can settle`);
    process.exit(1);
  };
  process.once("beforeExit", reportUnsettled);
  const result = await action(ctx);
  process.off("beforeExit", reportUnsettled);

  fs.writeFileSync(process.env.PLAYBOOK_OUTPUT, toJson(result));
})().catch((error) => {
  if (error && typeof error.stack === "string") {
    const isOurs = (line) => /^\s+at .*(\[eval\]|node:(internal|vm))/.test(line);
    error.stack = error.stack.split("\n").filter((line) => !isOurs(line)).join("\n");
  }
  console.error(error);
  process.exit(1);
});

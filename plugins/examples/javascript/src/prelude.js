// Defines the globals that scripts expect, such as `console` and `setTimeout`, and returns the
// function that calls a step.
(write, sleep, toJson) => {
  const show = (value) => (typeof value !== "object" || value instanceof Error ? String(value) : toJson(value));
  const printer = (toStderr) => (...values) => write(toStderr, values.map(show).join(" "));
  const log = printer(false);
  const error = printer(true);

  const timers = new Map();
  let lastTimer = 0;
  const module = {exports: {}};
  Object.assign(globalThis, {
    console: {log, info: log, debug: log, warn: error, error},
    module,
    exports: module.exports,
    require(name) {
      throw new Error(`cannot require ${name}: the sandbox runs one file, without Node.js`);
    },
    setTimeout(callback, delay, ...values) {
      timers.set(++lastTimer, {due: Date.now() + (delay || 0), run: () => callback(...values)});
      return lastTimer;
    },
    clearTimeout: (id) => void timers.delete(id),
    __nextTimer() {
      const [first] = [...timers].sort((a, b) => a[1].due - b[1].due);
      if (!first) return false;
      timers.delete(first[0]);
      sleep(first[1].due - Date.now());
      first[1].run();
      return true;
    },
  });

  return (action, context) => {
    if (typeof action !== "function") throw new Error("the file has no such function at its top level");
    return Promise.resolve(action(JSON.parse(context))).then(toJson);
  };
};

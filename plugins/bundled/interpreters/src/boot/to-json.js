// Encodes a function's result as JSON. A part that is not data is replaced by a marker, so that the
// rest of the result is usable.
(result) => {
  const notData = (why) => JSON.stringify({"$playbook.not_data": why});
  const write = (value, parents) => {
    if (value === null || value === undefined) return "null";
    if (typeof value === "bigint") return String(value);
    if (typeof value === "number" && !Number.isFinite(value)) return `"${value}"`;
    if (typeof value === "function" || typeof value === "symbol") return notData(`it is a ${typeof value}`);
    if (typeof value !== "object") return JSON.stringify(value);
    if (parents.includes(value)) return notData("it holds itself");
    const inner = (part) => write(part, [...parents, value]);
    if (typeof value.toJSON === "function") return inner(value.toJSON());
    if (Array.isArray(value) || value instanceof Set || ArrayBuffer.isView(value)) {
      return `[${Array.from(value, inner).join(",")}]`;
    }
    const kind = Object.prototype.toString.call(value).slice(8, -1);
    if (kind !== "Map" && kind !== "Object") return notData(`it is an object of type \`${kind}\``);
    const entries = (kind === "Map" ? [...value] : Object.entries(value)).filter(([, part]) => part !== undefined);
    return `{${entries.map(([key, part]) => `${JSON.stringify(String(key))}:${inner(part)}`).join(",")}}`;
  };
  try {
    return write(result, []);
  } catch (error) {
    return notData(error.message);
  }
}

// Scoring rows by the model that `streamhash export` wrote beside this file, in Node or a browser.

const FAULTS = {
  "-1": "model.bin is damaged",
  "-2": "model.bin is no model, or was exported with another runtime",
  "-3": "the row is too long",
  "-4": "the row has not one cell for each column",
  "-5": "the row is not one line of LibSVM",
  "-7": "the model has no probabilities",
};
const PAGE = 65536;
const LIST_SEPARATOR = "\x1f";

const aligned = (address) => Math.ceil(address / 64) * 64;
const keyOf = (name) => name.trim().toLowerCase();

function checked(status) {
  if (status < 0) throw new Error(`streamhash: ${FAULTS[status] ?? `fault ${status}`}`);
  return status;
}

async function read(name) {
  const url = new URL(name, import.meta.url);
  if (url.protocol === "file:") return (await import("node:fs/promises")).readFile(url);
  const response = await fetch(url);
  if (!response.ok) throw new Error(`streamhash: cannot fetch ${url}: ${response.status}`);
  return new Uint8Array(await response.arrayBuffer());
}

// Yield an object's values by dotted name. The numbers of a vector are columns too.
function* flattened(record, prefix = "") {
  for (const [name, value] of Object.entries(record)) {
    const isObject = value?.constructor === Object;
    const isVector = Array.isArray(value) && typeof value[0] === "number";
    if (isObject || isVector) yield* flattened(value, `${prefix}${name}.`);
    if (!isObject) yield [prefix + name, value];
  }
}

function spelled(value, decimal) {
  if (value === null || value === undefined || Number.isNaN(value)) return "";
  if (value instanceof Date) return value.toISOString();
  if (Array.isArray(value)) return value.map((each) => spelled(each, ".") + LIST_SEPARATOR).join("");
  if (typeof value === "object") throw new Error("streamhash: a cell cannot hold an object");
  return typeof value === "number" ? String(value).replace(".", decimal) : String(value);
}

// Return the function from an object to the cells that the runtime takes.
function cellMaker({ columns, numbers, decimal, unused }) {
  const marks = columns.map((name) => (numbers.includes(name) ? decimal : "."));
  const known = new Set([...columns, ...unused].map(keyOf));
  const told = new Set();

  function looselyMatched(record) {
    const values = new Map([...flattened(record)].map(([name, value]) => [keyOf(name), value]));
    const absent = columns.filter((name) => !values.has(keyOf(name)));
    if (absent.length === columns.length) {
      throw new Error(`streamhash: the row has none of the model's columns: ${columns}`);
    }
    const unknown = [...values.keys()].find((key) => !known.has(key));
    if (unknown && absent.length && !told.has(absent[0])) {
      told.add(absent[0]);
      console.warn(`streamhash: '${unknown}' is unknown and '${absent[0]}' is absent; is it misspelt?`);
    }
    return columns.map((name) => values.get(keyOf(name)));
  }

  return (record) => {
    const isExact = columns.length && columns.every((name) => name in record);
    const values = isExact ? columns.map((name) => record[name]) : looselyMatched(record);
    return values.map((value, place) => spelled(value, marks[place])).join("\0");
  };
}

export async function load() {
  const names = ["streamhash.wasm", "model.bin", "model.json"];
  const [code, file, json] = await Promise.all(names.map(read));
  const decoder = new TextDecoder();
  const encoder = new TextEncoder();
  const about = JSON.parse(decoder.decode(json));
  const { classes, cut, outputs, longest_row: longest } = about;

  // What the runtime needs of a C library.
  const strtod = (at) => Number(decoder.decode(bytes.subarray(at, bytes.indexOf(0, at))));
  const env = { exp: Math.exp, log1p: Math.log1p, fmod: (x, y) => x % y, strtod };
  const runtime = (await WebAssembly.instantiate(code, { env })).instance.exports;

  const modelAt = aligned(runtime.__heap_base.value);
  const workAt = aligned(modelAt + file.length);
  runtime.memory.grow(Math.ceil(file.length / PAGE) + 1);
  new Uint8Array(runtime.memory.buffer).set(file, modelAt);
  const workSize = checked(Number(runtime.sh_work_size(modelAt, BigInt(file.length))));
  const figuresAt = aligned(workAt + workSize);
  const rowAt = figuresAt + 8 * (outputs + 1);
  runtime.memory.grow(Math.ceil((rowAt + longest - workAt) / PAGE));
  const bytes = new Uint8Array(runtime.memory.buffer);
  const figures = new Float64Array(runtime.memory.buffer, figuresAt, outputs + 1);
  const room = bytes.subarray(rowAt, rowAt + longest);
  const cellsOf = cellMaker(about);
  checked(runtime.sh_start(modelAt, workAt));

  function run(entry, row, count) {
    const text = typeof row === "string" ? row : cellsOf(row);
    const { read, written } = encoder.encodeInto(text, room);
    const size = read < text.length ? longest + 1 : written;
    model.oddCells = checked(entry(modelAt, workAt, rowAt, size, figuresAt));
    return Array.from(figures.subarray(0, count));
  }

  const model = {
    ...about,
    oddCells: 0, // of the latest row: those that were not of their column's kind
    score: (row) => run(runtime.sh_score, row, outputs),
    proba: (row) => run(runtime.sh_proba, row, classes.length),
    predict(row) {
      const scores = model.score(row);
      if (!classes.length) return scores[0];
      if (about.multilabel) return classes.filter((_, place) => scores[place] > cut);
      if (outputs === 1) return classes[Number(scores[0] > cut)];
      return classes[scores.reduce((best, each, place) => (each > scores[best] ? place : best), 0)];
    },
  };
  return model;
}

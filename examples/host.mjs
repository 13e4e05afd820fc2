// Score rows by a model that was exported with --target wasm: node host.mjs FOLDER < ROWS
//
// Each line is a row as JSON: an object for a table, and else a string.

import { createInterface } from "node:readline";
import { pathToFileURL } from "node:url";

const { load } = await import(pathToFileURL(`${process.argv[2]}/streamhash.mjs`));
const model = await load();

for await (const line of createInterface({ input: process.stdin })) {
  const row = JSON.parse(line);
  const answer = { label: model.predict(row), scores: model.score(row) };
  if (model.threshold !== null) answer.probabilities = model.proba(row);
  console.log(JSON.stringify(answer));
}

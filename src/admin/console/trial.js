// Calling a tool as a chosen role.

import { badge, byId, confirmed, element, reason, visible } from "./elements.js";
import { action, ask, callersOf, offerApis } from "./gateway.js";

/**
 * @import { Rule } from "./elements.js"
 * @typedef {{name: string, description?: string, inputSchema?: {required?: string[], properties?: Record<string, {type?: string}>}}} Tool
 * @typedef {{allowed: boolean, rule: Rule | null, cause?: string, message?: string, result?: {isError?: boolean}}} Outcome
 */

/** @type {Record<string, unknown>} */
const BLANKS = { string: "", number: 0, integer: 0, boolean: false, array: [], object: {} };

/** @type {Tool[]} */
let tools = [];

const apiPath = () => `apis/${encodeURIComponent(byId("trial-api").value)}`;
const caller = () => JSON.parse(byId("trial-caller").value || "{}");

export async function open() {
  if (await offerApis("trial-api")) await loadCallers();
}

async function loadCallers() {
  const { keys, roles } = await callersOf(apiPath());
  byId("trial-caller").replaceChildren(...roles, ...keys);
  await loadTools();
}

async function loadTools() {
  byId("trial-outcome").hidden = true;
  const path = apiPath();
  const chosen = byId("trial-tool").value;
  byId("trial-tool").replaceChildren();
  /** @type {{tools: Tool[]}} */
  const lists = await ask("POST", `${path}/primitives`, caller());
  if (path !== apiPath()) return;
  tools = lists.tools;
  byId("trial-tool").replaceChildren(...tools.map(({ name }) => new Option(visible(name), name, false, name === chosen)));
  if (byId("trial-tool").value !== chosen) showTool();
}

function showTool() {
  const { description, inputSchema: schema } = tools.find(({ name }) => name === byId("trial-tool").value) ?? {};
  const required = Array.isArray(schema?.required) ? schema.required : [];
  const blanks = required.map((name) => [name, BLANKS[schema?.properties?.[name]?.type ?? ""] ?? null]);
  byId("trial-outcome").hidden = true;
  byId("trial-about").textContent = visible(description);
  byId("trial-arguments").value = JSON.stringify(Object.fromEntries(blanks), null, 2);
}

/** As text, since parsing would round a long number. @returns {string} */
function typedArguments() {
  const text = byId("trial-arguments").value || "{}";
  try {
    JSON.parse(text);
    return text;
  } catch (error) {
    throw new Error(`The arguments are not JSON: ${/** @type {Error} */ (error).message}`, { cause: error });
  }
}

async function call() {
  const order = { ...caller(), tool: byId("trial-tool").value };
  const typed = typedArguments();
  /** @type {(approved: boolean) => Promise<Outcome>} */
  const send = (approved) => ask("POST", `${apiPath()}/call`, `${JSON.stringify({ ...order, approved }).slice(0, -1)},"arguments":${typed}}`);
  let outcome = await send(false);
  if (outcome.cause === "approval_pending") {
    if (!(await confirmed(`A call of ${visible(order.tool)} needs approval. Approve it, and run it now?`, "Approve"))) return;
    outcome = await send(true);
  }
  const { allowed, rule, message, result } = outcome;
  const [tone, word] = !allowed ? ["bad", "refused"] : result && !result.isError ? ["good", "ran"] : ["waiting", "failed"];
  const heading = element("div", "toolbar", badge(tone, word), reason(rule));
  byId("trial-outcome").replaceChildren(heading, element("pre", "text", visible(message ?? JSON.stringify(result, null, 2))));
  byId("trial-outcome").hidden = false;
}

byId("trial-api").onchange = action(loadCallers);
byId("trial-caller").onchange = action(loadTools);
byId("trial-tool").onchange = showTool;
byId("trial-form").onsubmit = async (event) => {
  event.preventDefault();
  if (byId("trial-form").ariaBusy) return;
  byId("trial-form").ariaBusy = "true";
  byId("trial-outcome").hidden = true;
  await action(call)();
  byId("trial-form").ariaBusy = null;
};

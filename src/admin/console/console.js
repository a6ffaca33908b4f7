// The console's state, and what each control does to it. Every decision shown here is the gateway's own.

import { allowance, button, change, element, nameOf, row } from "./elements.js";

/**
 * @import { Item, Limit, Verdict } from "./elements.js"
 * @typedef {"tool" | "prompt" | "resource"} Kind
 * @typedef {{source: string, rules: Record<string, {allowed?: string[], blocked?: string[]}>}} Source
 * @typedef {{limit?: Limit, refusal: string | null, sources: Source[], verdicts: Record<Kind, Verdict[]>}} View
 * @typedef {{pinned: boolean, tools: Item[], pending: Item[]}} Pins
 */

/** @type {Kind[]} */
const KINDS = ["tool", "prompt", "resource"];
const TYPING_PAUSE = 150;

const state = {
  /** @type {Kind} */ kind: "tool",
  /** @type {Record<Kind, Item[]>} */ items: { tool: [], prompt: [], resource: [] },
  /** @type {View | undefined} */ saved: undefined,
  /** @type {View | undefined} */ shown: undefined,
  /** @type {Source | undefined} */ draft: undefined,
  /** @type {Pins} */ pins: { pinned: false, tools: [], pending: [] },
  /** Counts what the operator has done, so that a late answer to an earlier action is dropped. */ turn: 0,
};

const byId = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (document.getElementById(id));
const apiPath = () => `apis/${encodeURIComponent(byId("api").value)}`;

class Superseded extends Error {}

/** @type {<T>(method: string, path: string, body?: object) => Promise<T>} */
const ask = async (method, path, body) => {
  const turn = state.turn;
  const headers = { "X-Tyk-Authorization": sessionStorage.getItem("secret") ?? "" };
  const response = await fetch(path, { method, headers, body: body && JSON.stringify(body) });
  const answer = await response.json();
  if (turn !== state.turn) throw new Superseded();
  byId("login").hidden = response.status !== 403;
  if (!response.ok) throw new Error(response.status === 403 ? "That is not the secret." : answer.message);
  return answer;
};

/** @type {(text: string) => void} */
function notify(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

/** Makes a handler that shows what goes wrong. @type {(work: () => Promise<unknown>) => () => Promise<void>} */
const action = (work) => async () => {
  state.turn++;
  notify("");
  await work().catch((/** @type {Error} */ error) => error instanceof Superseded || notify(error.message));
};

/** @returns {object} */
function caller() {
  const picked = byId("caller").value;
  return picked ? JSON.parse(picked) : { key: byId("key").value.trim() };
}

async function loadApis() {
  /** @type {{id: string, name: string, listen_path: string}[]} */
  const apis = await ask("GET", "apis");
  byId("api").replaceChildren(...apis.map((api) => new Option(`${api.name || api.id} · ${api.listen_path}`, api.id)));
  if (!apis.length) return notify("This gateway has no MCP API yet. Add one at /tyk/mcps, and reload.");
  byId("pickers").hidden = false;
  await loadCallers();
}

async function loadCallers() {
  /** @type {{keys: {key_hash: string, alias: string}[], policies: string[]}} */
  const { keys, policies } = await ask("GET", `${apiPath()}/keys`);
  keys.sort((a, b) => a.alias.localeCompare(b.alias));
  byId("caller").replaceChildren(
    ...keys.map(({ key_hash, alias }) => new Option(`${alias || "key"} · …${key_hash.slice(-6)}`, JSON.stringify({ key_hash }))),
    ...policies.map((id) => new Option(`policy ${id}`, JSON.stringify({ policies: [id] }))),
    new Option("another key…", ""),
  );
  await loadItems();
}

async function loadItems() {
  byId("pasting").hidden = Boolean(byId("caller").value);
  byId("main").hidden = true;
  /** @type {Record<string, Item[]>} */
  const lists = await ask("POST", `${apiPath()}/primitives`, caller());
  const objects = (/** @type {Item[]} */ items) => items.filter((item) => item && typeof item === "object");
  const resources = [...lists.resources, ...lists.resourceTemplates];
  state.items = { tool: objects(lists.tools), prompt: objects(lists.prompts), resource: objects(resources) };
  await loadView();
}

/** @type {(draft?: Source) => Promise<View>} */
function view(draft) {
  const names = Object.fromEntries(KINDS.map((kind) => [kind, state.items[kind].map(nameOf)]));
  return ask("POST", `${apiPath()}/view`, { ...caller(), names, draft });
}

async function loadView() {
  const saved = await view();
  Object.assign(state, { saved, shown: saved, draft: undefined, pins: await ask("GET", `${apiPath()}/pins`) });
  const source = byId("source").value;
  byId("source").replaceChildren(...saved.sources.map((one) => new Option(one.source, one.source, false, one.source === source)));
  byId("allowance").replaceChildren(...allowance(saved.limit ?? {}));
  byId("allowance").hidden = !saved.limit;
  byId("editor").hidden = !saved.sources.length;
  byId("main").hidden = false;
  if (saved.refusal) notify(`This caller sees nothing: ${saved.refusal}.`);
  showPins();
  showRules();
  showItems();
}

/** @returns {Source | undefined} */
const edited = () => state.draft ?? state.saved?.sources.find(({ source }) => source === byId("source").value);

function showRules() {
  const lists = edited()?.rules[`${state.kind}s`];
  byId("noun").textContent = `${state.kind}s`;
  byId("allowed").value = (lists?.allowed ?? []).join("\n");
  byId("blocked").value = (lists?.blocked ?? []).join("\n");
}

async function tryRules() {
  const { source = "", rules = {} } = edited() ?? {};
  const patterns = (/** @type {string} */ id) => byId(id).value.split("\n").map((line) => line.trim()).filter(Boolean);
  state.draft = { source, rules: { ...rules, [`${state.kind}s`]: { allowed: patterns("allowed"), blocked: patterns("blocked") } } };
  byId("save").disabled = true;
  await new Promise((resume) => setTimeout(resume, TYPING_PAUSE));
  state.shown = await view(state.draft);
  showItems();
}

function showItems() {
  const { saved, shown, kind, items, draft } = state;
  if (!saved || !shown) return;
  const tab = (/** @type {Kind} */ own) => {
    const choose = () => {
      state.kind = own;
      showRules();
      showItems();
    };
    const made = Object.assign(button(`${own}s`, "tab", choose), { ariaPressed: String(own === kind) });
    made.append(element("small", "", `${shown.verdicts[own].filter(({ allowed }) => allowed).length} / ${items[own].length}`));
    return made;
  };
  byId("tabs").replaceChildren(...KINDS.map(tab));

  const isChanged = (/** @type {Kind} */ own, /** @type {number} */ index) =>
    shown.verdicts[own][index].allowed !== saved.verdicts[own][index].allowed;
  const sought = byId("search").value.toLowerCase();
  const rows = items[kind].flatMap((item, index) =>
    `${nameOf(item)} ${item.description ?? ""}`.toLowerCase().includes(sought)
      ? [row(item, shown.verdicts[kind][index], isChanged(kind, index))]
      : [],
  );
  const nothing = element("li", "hint", sought ? "Nothing matches." : `The upstream lists no ${kind}s.`);
  byId("items").replaceChildren(...(rows.length ? rows : [nothing]));

  const changes = KINDS.flatMap((own) => shown.verdicts[own].filter((_, index) => isChanged(own, index)));
  const revealed = changes.filter(({ allowed }) => allowed).length;
  const reach = draft?.source.startsWith("policy:") ? " It applies to every key of the policy, and reloads all nodes." : "";
  byId("effect").textContent = draft
    ? `Not saved: hides ${changes.length - revealed} more, reveals ${revealed}.${reach}`
    : "One pattern a line, matching the whole name. Blocked wins. The list shows the effect as you type.";
  byId("save").disabled = byId("discard").disabled = !draft;
  byId("source").disabled = Boolean(draft);
}

function showPins() {
  const { pinned, tools, pending } = state.pins;
  const pin = (/** @type {string} */ method, /** @type {Item[] | undefined} */ approved) =>
    action(() => ask(method, `${apiPath()}/pins`, approved && { tools: approved }).then(loadItems));
  const approvedAs = (/** @type {Item} */ tool) => tools.find(({ name }) => name === tool.name);
  // The gateway records what it has just seen in the background, so the upstream's own list counts too.
  const isWithheld = (/** @type {number} */ index) => state.saved?.verdicts.tool[index].rule?.source === "pins";
  const seen = state.items.tool.filter((tool, index) => isWithheld(index) && !pending.some(({ name }) => name === tool.name));
  const waiting = [...pending, ...seen];

  const approve = (/** @type {Item} */ tool) => pin("PUT", [...tools.filter(({ name }) => name !== tool.name), tool]);
  byId("pending").replaceChildren(...waiting.map((tool) => change(approvedAs(tool), tool, approve(tool))));
  byId("review").hidden = !waiting.length;
  const about = pinned
    ? `${tools.length} tools are approved. One that is new or has changed is withheld until you approve it.`
    : "Not pinned. Pin the tools as they are now, and any that the upstream adds or changes is withheld.";
  const toggle = pinned ? button("Unpin", "", pin("DELETE", undefined)) : button("Pin these tools", "", pin("PUT", state.items.tool));
  byId("pinning").replaceChildren(element("h2", "", "Pinning"), element("p", "hint", about), toggle);
}

byId("api").onchange = action(loadCallers);
byId("caller").onchange = byId("key").onchange = action(loadItems);
byId("search").oninput = showItems;
byId("source").onchange = showRules;
byId("allowed").oninput = byId("blocked").oninput = action(tryRules);
byId("discard").onclick = action(loadView);
byId("save").onclick = action(() => ask("PUT", `${apiPath()}/rules`, { ...caller(), draft: state.draft }).then(loadView));
byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("secret", byId("secret").value);
  void action(loadApis)();
};

const given = new URLSearchParams(location.hash.slice(1)).get("secret");
if (given) {
  sessionStorage.setItem("secret", given);
  history.replaceState(null, "", location.pathname);
}
if (sessionStorage.getItem("secret")) void action(loadApis)();
else byId("login").hidden = false;

// What a caller sees of a server and why, with rules to try and tools to pin. Every decision shown here is the gateway's own.

import { change } from "./diff.js";
import { allowance, button, byId, confirmed, copyable, element, nameOf, row } from "./elements.js";
import * as gateway from "./gateway.js";

/**
 * @import { Item, Limit, Verdict } from "./elements.js"
 * @typedef {"tool" | "prompt" | "resource"} Kind
 * @typedef {{source: string, rules: Record<string, {allowed?: string[], blocked?: string[]}>, role?: Record<string, unknown> | null}} Source
 * @typedef {{limit?: Limit, refusal: string | null, sources: Source[], verdicts: Record<Kind, Verdict[]>}} View
 * @typedef {{pinned: boolean, tools: Item[], pending: Item[]}} Pins
 */

/** @type {Kind[]} */
const KINDS = ["tool", "prompt", "resource"];
const TYPING_PAUSE = 150;
/** What a role's `allow: []` compiles to. */
const NOTHING = "[^\\s\\S]";

const state = {
  /** @type {Kind} */ kind: "tool",
  /** @type {Record<Kind, Item[]>} */ items: { tool: [], prompt: [], resource: [] },
  /** @type {View | undefined} */ saved: undefined,
  /** @type {View | undefined} */ shown: undefined,
  /** @type {Source | undefined} */ draft: undefined,
  /** @type {Pins} */ pins: { pinned: false, tools: [], pending: [] },
  /** Counts what the operator has done, so that a late answer to an earlier action is dropped. */ turn: 0,
};

const apiPath = () => `apis/${encodeURIComponent(byId("api").value)}`;

const { notify } = gateway;

/** @type {<T>(method: string, path: string, body?: object) => Promise<T>} */
const ask = async (method, path, body) => {
  const turn = state.turn;
  const answer = await gateway.ask(method, path, body);
  if (turn !== state.turn) throw new gateway.Superseded();
  return answer;
};

/** @type {typeof gateway.action} */
const action = (work) =>
  gateway.action(() => {
    state.turn++;
    return work();
  });

/** @returns {object} */
function caller() {
  const picked = byId("caller").value;
  return picked ? JSON.parse(picked) : { key: byId("key").value.trim() };
}

export async function open() {
  state.turn++;
  if (await gateway.offerApis("api")) await loadCallers();
}

async function loadCallers() {
  const { keys, roles } = await gateway.callersOf(apiPath());
  byId("caller").replaceChildren(...keys, ...roles, new Option("another key…", ""));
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
  const { source = "", rules = {}, role } = edited() ?? {};
  const patterns = (/** @type {string} */ id) => byId(id).value.split("\n").map((line) => line.trim()).filter(Boolean);
  state.draft = { source, role, rules: { ...rules, [`${state.kind}s`]: { allowed: patterns("allowed"), blocked: patterns("blocked") } } };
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
      /** @type {HTMLElement} */ (byId("tabs").children[KINDS.indexOf(own)]).focus();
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
  const role = edited()?.role;
  const reach = role ? ` In sluice.yaml, replace only this role's entry for ${byId("api").value}, and reload.` : draft?.source.startsWith("policy:") ? " It applies to every key of the policy, and reloads all nodes." : "";
  byId("effect").textContent = draft
    ? `Not saved: hides ${changes.length - revealed} more, reveals ${revealed}.${reach}`
    : "One pattern a line, matching the whole name. Blocked wins. The list shows the effect as you type.";
  byId("save").disabled = byId("discard").disabled = !draft;
  byId("source").disabled = Boolean(draft);
  byId("save").hidden = Boolean(role);
  byId("as-yaml").hidden = !(role && draft);
  byId("as-yaml").replaceChildren(...(role && draft ? copyable(asYaml(draft), "Copy") : []));
}

/** The role's whole entry for this server. @type {(draft: Source) => string} */
function asYaml({ source, rules, role }) {
  const lists = (/** @type {string} */ kind) => {
    const { allowed = [], blocked = [] } = rules[kind] ?? {};
    return { ...(allowed.length > 0 && { allow: allowed.filter((one) => one !== NOTHING) }), ...(blocked.length > 0 && { block: blocked }) };
  };
  const others = Object.entries({ ...role, prompts: lists("prompts"), resources: lists("resources") });
  const isSet = (/** @type {unknown} */ value) => value === true || Object.keys(value || {}).length > 0;
  const fields = [...Object.entries(lists("tools")), ...others.filter(([, value]) => isSet(value))];
  const entry = fields.map(([name, value]) => `\n        ${name}: ${JSON.stringify(value).replaceAll("${", () => "$${")}`).join("");
  const name = source.replace("policy:", "");
  return `roles:\n  ${/^[\w-]+$/.test(name) ? name : JSON.stringify(name)}:\n    servers:\n      ${byId("api").value}:${entry || " {}"}`;
}

function showPins() {
  const { pinned, tools, pending } = state.pins;
  const pin = (/** @type {string} */ method, /** @type {Item[] | undefined} */ approved) =>
    action(async () => {
      await ask(method, `${apiPath()}/pins`, approved && { tools: approved });
      await loadItems();
      byId(byId("review").hidden ? "pinning" : "review").focus();
    });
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
  const unpin = async () => (await confirmed("Unpin this server? Its tools can then change without a review.", "Unpin")) && pin("DELETE", undefined)();
  const toggle = pinned ? button("Unpin", "", unpin) : button("Pin these tools", "", pin("PUT", state.items.tool));
  byId("pinning").replaceChildren(element("h2", "", "Pinning"), element("p", "hint", about), toggle);
}

byId("api").onchange = action(loadCallers);
byId("caller").onchange = byId("key").onchange = action(loadItems);
byId("search").oninput = showItems;
byId("source").onchange = showRules;
byId("allowed").oninput = byId("blocked").oninput = action(tryRules);
byId("discard").onclick = action(loadView);
byId("save").onclick = action(() => ask("PUT", `${apiPath()}/rules`, { ...caller(), draft: state.draft }).then(loadView));

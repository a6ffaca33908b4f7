// This node's latest calls and refusals.

import { badge, byId, element, reason, timeOf, visible } from "./elements.js";
import { ask } from "./gateway.js";

/**
 * @import { Rule } from "./elements.js"
 * @typedef {{serial: number, time: string, server: string, caller: string | null, key_hash: string | null, method: string,
 *   name: string | null, outcome: string, rule: Rule | null}} Entry
 */

/** Of allowed calls, and of the others. */
const KEPT = 500;
const SHOWN = 200;
/** @type {Record<string, string>} */
const WORDS = {
  approval_pending: "held",
  approval: "not approved",
  mcp_rule: "hidden",
  mcp_arguments: "arguments",
  rate: "over rate",
  quota: "over quota",
  upstream: "server failed",
};

/** The latest first. @type {Entry[]} */
let entries = [];

export async function open() {
  if (byId("activity-paused").checked) return;
  const after = entries[0]?.serial ?? 0;
  /** @type {Entry[]} */
  const fresh = await ask("GET", `activity?after=${after}`);
  if (after !== (entries[0]?.serial ?? 0) || (!fresh.length && entries.length)) return;
  // A gateway that has started anew counts from the beginning.
  const all = [...fresh.reverse(), ...(fresh.some(({ serial }) => serial <= after) ? [] : entries)];
  const latest = (/** @type {boolean} */ allowed) => all.filter(({ outcome }) => (outcome === "allowed") === allowed).slice(0, KEPT);
  entries = [...latest(true), ...latest(false)].sort((a, b) => b.serial - a.serial);
  show();
}

function show() {
  const [key, server, outcome] = ["key", "server", "outcome"].map((name) => byId(`activity-${name}`).value.trim().toLowerCase());
  const toneOf = (/** @type {Entry} */ entry) => ({ allowed: "good", approval_pending: "waiting" })[entry.outcome] ?? "bad";
  const isSought = (/** @type {Entry} */ entry) =>
    (entry.caller?.toLowerCase().includes(key) || (entry.key_hash ?? "").startsWith(key)) &&
    entry.server.toLowerCase().includes(server) &&
    (!outcome || toneOf(entry) === outcome);
  const row = (/** @type {Entry} */ entry) => {
    const caller = visible(entry.caller) || (entry.key_hash ? `key …${entry.key_hash.slice(-6)}` : "an unknown caller");
    const facts = [timeOf(entry.time), caller, entry.server, entry.name ? visible(entry.method) : ""].filter(Boolean);
    const about = element("div", "about", element("code", "name", visible(entry.name ?? entry.method) || "a request"), element("p", "hint", facts.join(" · ")));
    return element("li", "item", badge(toneOf(entry), WORDS[entry.outcome] ?? entry.outcome.replaceAll("_", " ")), about, entry.rule ? reason(entry.rule) : "");
  };
  const rows = entries.filter(isSought).slice(0, SHOWN).map(row);
  byId("activity").replaceChildren(...(rows.length ? rows : [element("li", "hint", entries.length ? "Nothing matches." : "This node has had no call yet.")]));
}

byId("activity-key").oninput = byId("activity-server").oninput = byId("activity-outcome").onchange = show;

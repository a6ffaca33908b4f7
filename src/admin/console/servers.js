// Each server's state, and what it offers.

import { badge, byId, element, timeOf, visible } from "./elements.js";
import { action, ask } from "./gateway.js";

/**
 * @typedef {{name: string, read_only?: boolean | null}} Offered
 * @typedef {{name: string, url: string, state: string, error: string | null, last_failure: {time: string, reason: string} | null,
 *   tools?: Offered[], prompts?: Offered[], resources?: Offered[]}} Server
 */

export async function open() {
  byId("servers-status").textContent = "Asking each server…";
  /** @type {Server[]} */
  const servers = await ask("GET", "servers");
  byId("servers").replaceChildren(...servers.map(card));
  const up = servers.filter(({ state }) => state === "up").length;
  const counted = `${up} of ${servers.length} up at ${timeOf(Date.now())}`;
  byId("servers-status").textContent = servers.length ? counted : "There are no servers yet. Add one to sluice.yaml, and reload.";
}

/** @type {(server: Server) => HTMLElement} */
function card({ name, url, state, error, last_failure: last, ...offered }) {
  const tone = { up: "good", down: "bad" }[state] ?? "waiting";
  const heading = element("div", "toolbar", element("h2", "", name), badge(tone, state));
  const made = element("article", "card", heading, element("code", "hint", url));
  if (error) made.append(element("p", "failure", `${visible(error[0].toUpperCase() + error.slice(1))}.`));
  if (last) made.append(element("p", "hint", `A call last failed at ${timeOf(last.time)}: ${visible(last.reason)}.`));
  for (const kind of /** @type {const} */ (["tools", "prompts", "resources"])) {
    const items = offered[kind] ?? [];
    const names = items.map((item) => element("li", "", element("code", "", visible(item.name)), item.read_only ? badge("quiet", "read-only") : ""));
    const summary = element("summary", "", `${items.length} ${items.length === 1 ? kind.slice(0, -1) : kind}`);
    if (items.length) made.append(element("details", "", summary, element("ul", "offered", ...names)));
  }
  return made;
}

byId("servers-refresh").onclick = action(open);

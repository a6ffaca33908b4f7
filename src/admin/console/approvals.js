// The calls that wait for a person.

import { badge, button, byId, element, indented, visible } from "./elements.js";
import { action, ask } from "./gateway.js";

/** @typedef {{id: string, server: string, tool: string, arguments_text: string, caller: string, key_hash: string, client: string, age: number, expires_in: number}} Call */

/** When a card goes, the next one moves under the pointer, and takes no click for this long. */
const SETTLING_TIME = 600;

/** A card stays as it is while its call waits, so that a reason is not lost in the typing. @type {Map<string, {card: HTMLElement, clock: HTMLElement}>} */
const shown = new Map();
let movedAt = 0;

export async function open() {
  /** @type {Call[]} */
  const calls = await ask("GET", "approvals");
  for (const [id, { card }] of shown) {
    if (calls.some((call) => call.id === id)) continue;
    if (card.contains(document.activeElement)) byId("waiting-title").focus();
    card.remove();
    shown.delete(id);
    movedAt = performance.now();
  }
  for (const call of calls) {
    const { clock } = shown.get(call.id) ?? add(call);
    clock.textContent = `${call.age} s ago · ${Math.max(call.expires_in, 0)} s left`;
  }
  byId("waiting-none").hidden = calls.length > 0;
  Object.assign(byId("waiting-count"), { textContent: calls.length, hidden: !calls.length });
  document.title = `${calls.length ? `(${calls.length}) ` : ""}Sluice console`;
}

/** The buttons come after the arguments, none of which is folded. @type {(call: Call) => {card: HTMLElement, clock: HTMLElement}} */
function add(call) {
  const reason = Object.assign(element("input", ""), { placeholder: "Reason; the agent is told it if you deny", ariaLabel: "Reason", maxLength: 500 });
  const decide = (/** @type {string} */ verb) =>
    action(async () => performance.now() - movedAt > SETTLING_TIME && ask("POST", `approvals/${call.id}/${verb}`, { reason: reason.value }).then(open));
  const clock = element("span", "hint");
  const title = element("h2", "", element("code", "name exact", visible(call.tool)), badge("quiet", call.server));
  const caller = element("p", "caller", "Called by ", element("strong", "exact", visible(call.caller) || `key …${call.key_hash.slice(-6)}`), ` from ${call.client}`);
  const actions = element("div", "actions", reason, button("Deny", "deny", decide("deny")), button("Approve", "primary", decide("approve")));
  const card = element("article", "card held", element("div", "toolbar", title, clock), caller, element("pre", "text exact", visible(indented(call.arguments_text))), actions);
  byId("waiting").append(card);
  shown.set(call.id, { card, clock });
  return { card, clock };
}

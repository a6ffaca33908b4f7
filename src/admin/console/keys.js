// Issuing, listing and revoking keys.

import { button, byId, confirmed, copyable, element, visible } from "./elements.js";
import { action, ask } from "./gateway.js";

/** @typedef {{name: string, roles: string[], values: string[], expires: string | null, hash: string}} Key */

export async function open() {
  /** @type {string[]} */
  const roles = await ask("GET", "roles");
  const chosen = byId("key-role").value;
  byId("key-role").replaceChildren(...roles.map((role) => new Option(role, role, false, role === chosen)));
  /** @type {Key[]} */
  const keys = await ask("GET", "keys");
  byId("keys").replaceChildren(...(keys.length ? keys.map(row) : [element("li", "hint", "There are no keys yet.")]));
}

/** A key is shown once. */
export function close() {
  byId("issued").replaceChildren();
  byId("issued").hidden = true;
}

/** @type {(key: Key) => HTMLElement} */
function row({ name, roles, values, expires, hash }) {
  const label = visible(name) || `…${hash.slice(-6)}`;
  const facts = [roles.join(", ") || "its own rights", values.length && `has ${values.join(", ")}`, expires && `expires ${new Date(expires).toLocaleString()}`];
  const revoke = action(async () => {
    if (!(await confirmed(`Revoke the key ${label}? Its client stops working at once.`, "Revoke"))) return;
    await ask("DELETE", `keys/${encodeURIComponent(hash)}`);
    if (byId("issued").dataset.hash === hash) close();
    await open();
    byId("keys-title").focus();
  });
  const about = element("div", "", element("code", "name", label), element("p", "hint", facts.filter(Boolean).join(" · ")));
  return element("li", "toolbar", about, Object.assign(button("Revoke", "deny", revoke), { ariaLabel: `Revoke ${label}` }));
}

async function issue() {
  const lines = byId("key-values").value.split("\n").map((line) => line.trim()).filter(Boolean);
  if (lines.some((line) => !/^[^=]+=./.test(line))) throw new Error("Write each value as name=value.");
  const values = Object.fromEntries(lines.map((line) => [line.slice(0, line.indexOf("=")), line.slice(line.indexOf("=") + 1)]));
  const order = { name: byId("key-name").value.trim(), roles: [byId("key-role").value], values, expires_in: Number(byId("key-lifetime").value) };
  /** @type {{name: string, hash: string, key: string, client: object, missing_values: string[]}} */
  const { name, hash, key, client, missing_values: missing } = await ask("POST", "keys", order);
  byId("key-name").value = byId("key-values").value = "";
  byId("issued").replaceChildren(
    element("h2", "", `The key ${name} is shown only this once`),
    ...copyable(key, "Copy the key"),
    ...copyable(JSON.stringify(client, null, 2), "Copy the client's configuration"),
    ...missing.map((value) => element("p", "failure", `A server that needs the value ${value} will refuse this key.`)),
  );
  byId("issued").dataset.hash = hash;
  byId("issued").hidden = false;
  byId("issued").focus();
  await open();
}

byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  void action(issue)();
};

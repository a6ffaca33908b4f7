// Asking the management API, and showing what goes wrong.

import { byId } from "./elements.js";

const POLL_INTERVAL = 1000;

/** A late answer to something that the operator has since moved on from. */
export class Superseded extends Error {}

/** A `body` that is a string is JSON already. @type {<T>(method: string, path: string, body?: object | string) => Promise<T>} */
export const ask = async (method, path, body) => {
  const headers = { "X-Tyk-Authorization": sessionStorage.getItem("secret") ?? "" };
  const response = await fetch(path, { method, headers, body: typeof body === "object" ? JSON.stringify(body) : body }).catch(() => {
    throw new Error("The gateway does not answer.");
  });
  const answer = await response.json();
  if (response.ok) return answer;
  if (!String(answer.message).startsWith("Attempted administrative access")) throw new Error(answer.message);
  sessionStorage.removeItem("secret");
  dispatchEvent(new Event("signedout"));
  throw new Error("That is not the secret.");
};

/** @type {(text: string) => void} */
export function notify(text) {
  Object.assign(byId("notice"), { textContent: text, hidden: !text });
}

/** Makes a handler that shows what goes wrong. @type {(work: () => Promise<unknown>) => () => Promise<void>} */
export const action = (work) => async () => {
  notify("");
  await work().catch((/** @type {Error} */ error) => error instanceof Superseded || notify(error.message));
};

/** Does `work` again and again while signed in. A failure shows until it is over. @type {(work: () => Promise<unknown>) => Promise<void>} */
export async function poll(work) {
  for (let failure = ""; ; await new Promise((resume) => setTimeout(resume, POLL_INTERVAL))) {
    if (!sessionStorage.getItem("secret")) continue;
    try {
      await work();
      if (failure && byId("notice").textContent === failure) notify("");
      failure = "";
    } catch (error) {
      failure = /** @type {Error} */ (error).message;
      notify(failure);
    }
  }
}

/** Fills a select with the MCP APIs, and keeps its choice. Returns whether there is any. @type {(id: string) => Promise<boolean>} */
export async function offerApis(id) {
  /** @type {{id: string, name: string}[]} */
  const apis = await ask("GET", "apis");
  const chosen = byId(id).value;
  byId(id).replaceChildren(...apis.map((api) => new Option(api.name || api.id, api.id, false, api.id === chosen)));
  if (!apis.length) notify("This gateway has no MCP server yet. Add one to sluice.yaml, and reload.");
  return apis.length > 0;
}

/** Those who have a right on an API. Each one's value names it to the gateway. @type {(path: string) => Promise<{keys: HTMLOptionElement[], roles: HTMLOptionElement[]}>} */
export async function callersOf(path) {
  /** @type {{keys: {key_hash: string, alias: string}[], policies: string[]}} */
  const { keys, policies } = await ask("GET", `${path}/keys`);
  keys.sort((a, b) => a.alias.localeCompare(b.alias));
  return {
    keys: keys.map(({ key_hash, alias }) => new Option(`${alias || "key"} · …${key_hash.slice(-6)}`, JSON.stringify({ key_hash }))),
    roles: policies.map((id) => new Option(`role ${id}`, JSON.stringify({ policies: [id] }))),
  };
}

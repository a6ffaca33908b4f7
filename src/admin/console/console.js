// The console's frame: signing in, and which view is shown.

import * as activity from "./activity.js";
import * as approvals from "./approvals.js";
import { byId } from "./elements.js";
import { action, ask, poll } from "./gateway.js";
import * as keys from "./keys.js";
import * as rules from "./rules.js";
import * as servers from "./servers.js";
import * as trial from "./trial.js";

/** @type {Record<string, {open: () => Promise<unknown>, close?: () => void}>} */
const VIEWS = { servers, approvals, activity, keys, rules, trial };

const current = () => (Object.hasOwn(VIEWS, location.hash.slice(1)) ? location.hash.slice(1) : "servers");

function arrange() {
  const isSignedIn = Boolean(sessionStorage.getItem("secret"));
  byId("login").hidden = isSignedIn;
  byId("nav").hidden = !isSignedIn;
  for (const [name, view] of Object.entries(VIEWS)) {
    const isShown = isSignedIn && name === current();
    byId(`${name}-view`).hidden = !isShown;
    byId(`to-${name}`).ariaCurrent = isShown ? "page" : null;
    if (!isShown) view.close?.();
  }
  return isSignedIn;
}

const show = action(async () => arrange() && VIEWS[current()].open());

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("secret", byId("secret").value);
  byId("secret").value = "";
  void action(() => ask("GET", "roles").then(show))();
};
addEventListener("hashchange", show);
addEventListener("signedout", arrange);

const given = new URLSearchParams(location.hash.slice(1)).get("secret");
if (given) {
  sessionStorage.setItem("secret", given);
  history.replaceState(null, "", location.pathname);
}
void show();
void poll(approvals.open);
void poll(async () => current() === "activity" && activity.open());

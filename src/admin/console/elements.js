// The console's pieces. Everything from a server or an agent goes in as a text node, and never as markup.

/**
 * @typedef {{name?: string, uri?: string, uriTemplate?: string, description?: string}} Item
 * @typedef {{source: string, list: string, pattern: string | null}} Rule
 * @typedef {{allowed: boolean, rule: Rule | null}} Verdict
 * @typedef {{rate?: number, per?: number, quota_max?: number, quota_remaining?: number, quota_renews?: number}} Limit
 */

/** What shows as nothing or as a plain space, or changes the order of what follows. */
const UNSEEN = /(?![ \n\t])[\p{C}\p{Z}\p{Default_Ignorable_Code_Point}\u2800]/gu;

export const byId = (/** @type {string} */ id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @type {(label: string, className: string, act: () => unknown) => HTMLButtonElement} */
export const button = (label, className, act) => Object.assign(element("button", className, label), { onclick: act });

/** Characters that take no room could hide an instruction from the reviewer. @type {(text: unknown) => string} */
export const visible = (text) => String(text ?? "").replace(UNSEEN, (hidden) => `\\u{${hidden.codePointAt(0)?.toString(16)}}`);

/** @type {(tone: string, text: string) => HTMLElement} */
export const badge = (tone, text) => element("span", `badge ${tone}`, text);

/** @type {(time: string | number) => string} */
export const timeOf = (time) => new Date(time).toLocaleTimeString();

/** JSON with a member on each line. Numbers stay as they were written, since parsing would round them. @type {(json: string) => string} */
export function indented(json) {
  let depth = 0;
  const line = () => `\n${"  ".repeat(depth)}`;
  return json.replace(/"(?:[^"\\]|\\.)*"|\{\s*\}|\[\s*\]|[{}[\],:]|\s+/g, (token) => {
    if (token.startsWith('"')) return JSON.stringify(JSON.parse(token));
    if (token === "{" || token === "[") depth++;
    if (token === "}" || token === "]") depth--;
    if (/^[{[,]$/.test(token)) return token + line();
    if (/^[}\]]$/.test(token)) return line() + token;
    return token === ":" ? ": " : token.replace(/\s/g, "");
  });
}

/** Where the page may not write to the clipboard, the text is selected instead. @type {(text: string, label: string) => HTMLElement[]} */
export function copyable(text, label) {
  const shown = element("pre", "text", text);
  const copy = button(label, "", async () => {
    getSelection()?.selectAllChildren(shown);
    await navigator.clipboard?.writeText(text).then(() => (copy.textContent = "Copied"), () => {});
  });
  return [shown, copy];
}

/** Asks before something that cannot be undone. The focus starts on Cancel. @type {(question: string, verb: string) => Promise<boolean>} */
export function confirmed(question, verb) {
  const dialog = /** @type {HTMLDialogElement} */ (document.getElementById("question"));
  byId("question-text").textContent = question;
  byId("question-yes").textContent = verb;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((answer) => (dialog.onclose = () => answer(dialog.returnValue === "yes")));
}

/** @type {(item: Item) => string} */
export const nameOf = (item) => String(item.uri ?? item.uriTemplate ?? item.name ?? "");

/** @type {(item: Item, verdict: Verdict, isChanged: boolean) => HTMLElement} */
export function row(item, { allowed, rule }, isChanged) {
  const state = allowed ? "visible" : "hidden";
  const mark = badge(allowed ? "good" : "bad", isChanged ? `will be ${state}` : state);
  const about = element(
    "div",
    "about",
    element("code", "name", visible(nameOf(item))),
    element("p", "description", visible(item.description)),
  );
  return element("li", `item ${state}-item${isChanged ? " changed" : ""}`, mark, about, reason(rule));
}

/** @type {(rule: Rule | null) => HTMLElement} */
export function reason(rule) {
  if (!rule) return element("div", "rule", "no rule");
  const unlisted = { read_only: "not read-only", approved: "not as pinned" }[rule.list] ?? `not ${rule.list}`;
  const what = rule.pattern === null ? [unlisted] : [`${rule.list} `, element("code", "", rule.pattern)];
  return element("div", "rule", element("span", "what", ...what), element("span", "", rule.source));
}

/** @type {(limit: Limit) => Node[]} */
export function allowance({ rate = 0, per = 0, quota_max: max = 0, quota_remaining: left, quota_renews: renews = 0 }) {
  const pace = rate > 0 ? `At most ${rate.toLocaleString()} requests in ${per} s.` : "No rate limit.";
  const heading = element("h2", "", "Quota");
  if (max <= 0) return [heading, element("p", "figure", "Unlimited"), element("p", "hint", pace)];
  const figure = element("p", "figure", (left ?? max).toLocaleString());
  figure.append(element("small", "", ` of ${max.toLocaleString()} left`));
  const meter = Object.assign(element("progress", ""), { max, value: left ?? max, ariaLabel: "Quota left" });
  const time = new Date(renews * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
  return [heading, figure, meter, element("p", "hint", `${renews * 1000 > Date.now() ? `Renews ${time}. ` : ""}${pace}`)];
}


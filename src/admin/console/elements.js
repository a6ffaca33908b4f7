// The console's pieces. Everything from an upstream goes in as a text node, and never as markup.

/**
 * @typedef {{name?: string, uri?: string, uriTemplate?: string, description?: string}} Item
 * @typedef {{source: string, list: string, pattern: string | null}} Rule
 * @typedef {{allowed: boolean, rule: Rule | null}} Verdict
 * @typedef {{rate?: number, per?: number, quota_max?: number, quota_remaining?: number, quota_renews?: number}} Limit
 */

/** Past this many pairs of lines, a diff shows the whole of both sides. */
const MAX_DIFF_WORK = 4_000_000;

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
const visible = (text) =>
  String(text ?? "").replace(/[\p{Cf}\p{Co}]/gu, (hidden) => `\\u{${hidden.codePointAt(0)?.toString(16)}}`);

/** @type {(item: Item) => string} */
export const nameOf = (item) => String(item.uri ?? item.uriTemplate ?? item.name ?? "");

/** @type {(item: Item, verdict: Verdict, isChanged: boolean) => HTMLElement} */
export function row(item, { allowed, rule }, isChanged) {
  const state = allowed ? "visible" : "hidden";
  const badge = element("span", `badge ${state}`, isChanged ? `will be ${state}` : state);
  const about = element(
    "div",
    "about",
    element("code", "name", visible(nameOf(item))),
    element("p", "description", visible(item.description)),
  );
  return element("li", `${state}-item${isChanged ? " changed" : ""}`, badge, about, reason(rule));
}

/** @type {(rule: Rule | null) => HTMLElement} */
function reason(rule) {
  if (!rule) return element("div", "rule", "no rule");
  const what = rule.pattern === null ? [`not ${rule.list}`] : [`${rule.list} `, element("code", "", rule.pattern)];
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

/** A tool that waits for approval, line by line against what was approved. @type {(before: Item | undefined, after: Item, approve: () => unknown) => HTMLElement} */
export function change(before, after, approve) {
  const heading = element(
    "div",
    "toolbar",
    element("div", "", element("code", "name", visible(after.name)), element("span", "badge waiting", before ? "changed" : "new")),
    button("Approve", "primary", approve),
  );
  const lines = diff(linesOf(before), linesOf(after)).map(([kind, line]) => element(kind, "", line));
  return element("article", "", heading, element("pre", "diff", ...lines));
}

/** With members sorted, since their order is no change. @type {(tool: Item | undefined) => string[]} */
function linesOf(tool) {
  /** @type {(name: string, value: unknown) => unknown} */
  const sorted = (_, value) =>
    value && typeof value === "object" && !Array.isArray(value)
      ? Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)))
      : value;
  return tool ? visible(JSON.stringify(tool, sorted, 2)).split("\n") : [];
}

/** By the longest common subsequence. @type {(old: string[], fresh: string[]) => ["del" | "ins" | "span", string][]} */
function diff(old, fresh) {
  const isAffordable = old.length * fresh.length <= MAX_DIFF_WORK;
  const common = isAffordable ? Array.from({ length: old.length + 1 }, () => new Uint32Array(fresh.length + 1)) : [];
  for (let i = common.length - 2; i >= 0; i--) {
    for (let j = fresh.length - 1; j >= 0; j--) {
      common[i][j] = old[i] === fresh[j] ? common[i + 1][j + 1] + 1 : Math.max(common[i + 1][j], common[i][j + 1]);
    }
  }
  /** @type {ReturnType<typeof diff>} */
  const lines = [];
  for (let i = 0, j = 0; i < old.length || j < fresh.length; ) {
    const prefersOld = () => j === fresh.length || !isAffordable || common[i + 1][j] >= common[i][j + 1];
    if (old[i] === fresh[j]) {
      lines.push(["span", old[i++]]);
      j++;
    } else {
      lines.push(i < old.length && prefersOld() ? ["del", old[i++]] : ["ins", fresh[j++]]);
    }
  }
  return lines;
}

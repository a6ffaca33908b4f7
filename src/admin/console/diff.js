// What has changed in a tool's definition.

import { badge, button, element, visible } from "./elements.js";

/** @import { Item } from "./elements.js" */

/** Past this many pairs of lines, a diff shows the whole of both sides. */
const MAX_DIFF_WORK = 4_000_000;
/** Unchanged lines that stay in view around a change. */
const CONTEXT = 2;

/** A tool that waits for approval, line by line against what was approved. @type {(before: Item | undefined, after: Item, approve: () => unknown) => HTMLElement} */
export function change(before, after, approve) {
  const heading = element("div", "", element("code", "name exact", visible(after.name)), badge("waiting", before ? "changed" : "new"));
  const lines = folded(diff(linesOf(before), linesOf(after)));
  return element("article", "stack", heading, element("div", "diff exact", ...lines), button("Approve", "primary", approve));
}

/** Every change is in view, above the button. @type {(lines: ReturnType<typeof diff>) => HTMLElement[]} */
function folded(lines) {
  const isNearAChange = (/** @type {number} */ at) => lines.slice(Math.max(at - CONTEXT, 0), at + CONTEXT + 1).some(([kind]) => kind !== "span");
  /** @type {HTMLElement[]} */
  const shown = [];
  lines.forEach(([kind, text], at) => {
    const line = element(kind, "line", text);
    if (isNearAChange(at)) return shown.push(line);
    if (shown.at(-1)?.localName !== "details") shown.push(element("details", "", element("summary", "")));
    const fold = shown[shown.length - 1];
    fold.append(line);
    fold.children[0].textContent = `${fold.children.length - 1} unchanged`;
  });
  return shown;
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

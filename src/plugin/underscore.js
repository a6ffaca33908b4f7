// @ts-check
// The commonly used parts of Underscore, which Tyk gives to scripts as `_`. Written from its documented behaviour.

/** @typedef {any} Value Whatever a script passes. */
/** @typedef {(...parameters: Value[]) => Value} Fn */

(function (/** @type {Record<string, unknown>} */ global) {
  /** @type {Fn} */
  const tag = (value) => Object.prototype.toString.call(value).slice(8, -1);
  /** @type {Fn} */
  const owns = (object, key) => object != null && Object.hasOwn(object, key);
  /** @type {Fn} */
  const isObject = (value) => Object(value) === value;
  /** @type {Fn} */
  const isIndexed = (value) => typeof value?.length === "number" && value.length >= 0;
  /** @type {Fn} */
  const isNested = (value) => Array.isArray(value) || tag(value) === "Arguments";
  /** @type {(object: Value) => string[]} */
  const keys = (object) => (isObject(object) ? Object.keys(object) : []);
  /** @type {(object: Value) => string[]} */
  const allKeys = (object) => {
    const found = [];
    if (isObject(object)) for (const key in object) found.push(key);
    return found;
  };
  /** @type {(array: Value) => Value[]} */
  const elements = (array) => Array.from({ length: array?.length }, (_item, index) => array[index]);
  /** @type {(list: Value) => Value[]} The indices of an array or a string, or the keys of anything else. */
  const places = (list) => (isIndexed(list) ? [...Array(Math.ceil(list.length)).keys()] : keys(list));
  /** @type {(list: Value) => Value[]} */
  const items = (list) => places(list).map((place) => list[place]);
  /** @type {(path: Value) => Value[]} */
  const steps = (path) => (Array.isArray(path) ? path : [path]);

  /** @type {(how: Value, context?: Value) => Fn} Expands the shorthands for a callback. */
  const iteratee = (how, context) => {
    if (how == null) return _.identity;
    if (typeof how === "function") return how.bind(context);
    return isObject(how) && !Array.isArray(how) ? _.matcher(how) : _.property(how);
  };
  /** @type {(list: Value, how: Value, context: Value) => Fn} A callback as a function of a place in the list. */
  const visitor = (list, how, context) => {
    const visit = iteratee(how, context);
    return (place) => visit(list[place], place, list);
  };
  /** @type {(backwards: boolean) => Fn} */
  const fold = (backwards) => (list, step, ...more) => {
    const order = backwards ? places(list).reverse() : places(list);
    const start = more.length ? more[0] : list?.[order.shift()];
    return order.reduce((memo, place) => step.call(more[1], memo, list[place], place, list), start);
  };
  /** @type {(worst: number, beats: Fn) => Fn} */
  const extreme = (worst, beats) => (list, how, context) => {
    if (typeof how === "number" && context?.[how] === list) how = null; // Called by `map`, with an index.
    const scoreAt = visitor(list, how, context);
    let [winner, record] = [worst, worst];
    for (const place of places(list)) {
      const score = scoreAt(place);
      const counts = how != null || score != null;
      if (counts && (beats(score, record) || (score === worst && winner === worst))) {
        [winner, record] = [list[place], score];
      }
    }
    return winner;
  };
  /** @type {(add: Fn) => Fn} */
  const tally = (add) => (list, how, context) => {
    const [groups, nameAt] = [new Map(), visitor(list, how, context)];
    for (const place of places(list)) {
      const name = String(nameAt(place));
      groups.set(name, add(list[place], groups.get(name)));
    }
    return Object.fromEntries(groups);
  };
  /** @type {(keysOf: typeof keys, onlyGaps?: boolean) => Fn} */
  const merge = (keysOf, onlyGaps) => (target, ...sources) => {
    for (const source of isObject(target) ? sources : []) {
      for (const key of keysOf(source)) if (!onlyGaps || target[key] === undefined) target[key] = source[key];
    }
    return target;
  };
  /** @type {(object: Value, choice: Value[]) => Value[]} The keys that `pick` keeps and `omit` drops. */
  const chosen = (object, choice) =>
    typeof choice[0] === "function"
      ? allKeys(object).filter(visitor(object, choice[0], choice[1]))
      : _.flatten(choice).map(String);
  /** @type {(object: Value, names: Value[], valueAt?: Fn) => Value} */
  const build = (object, names, valueAt = (name) => object[name]) =>
    Object.fromEntries(names.map((name) => [name, valueAt(name)]));
  /** @type {(a: Value, b: Value, above: Value[][]) => boolean} `above` has the pairs being compared, for cycles. */
  const equal = (a, b, above) => {
    [a, b] = [a, b].map((value) => (value instanceof _ ? value.value() : value));
    const kind = tag(a);
    if (Object.is(a, b)) return true;
    if (kind !== tag(b)) return false;
    if (kind === "Date" || kind === "Boolean") return Number(a) === Number(b);
    if (kind === "Number") return Object.is(Number(a), Number(b));
    if (kind === "String" || kind === "RegExp") return String(a) === String(b);
    if (typeof a !== "object") return false;
    const makers = [a.constructor, b.constructor];
    const areTyped = makers.every(_.isFunction) && !makers.every((maker) => maker === Object);
    if (kind !== "Array" && areTyped && makers[0] !== makers[1]) return false;
    const cycle = above.find((pair) => pair[0] === a);
    if (cycle) return cycle[1] === b;
    const [mine, theirs] = [a, b].map(kind === "Array" ? places : keys);
    const path = [...above, [a, b]];
    const agrees = (/** @type {Value} */ key) => (kind === "Array" || owns(b, key)) && equal(a[key], b[key], path);
    return mine.length === theirs.length && mine.every(agrees);
  };
  /** @type {(table: Record<string, string>) => Fn} */
  const replacer = (table) => (text) =>
    String(text ?? "").replace(new RegExp(keys(table).join("|"), "g"), (found) => table[found]);
  const entities = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&#x27;", "`": "&#x60;" };

  // `first`, `last`, `rest` and `initial` ignore a count that a third parameter follows, so that `map` can call them.
  /** @type {Record<string, Fn>} */
  const functions = {
    each: (list, visit, context) => {
      places(list).forEach(visitor(list, visit, context));
      return list;
    },
    map: (list, how, context) => places(list).map(visitor(list, how, context)),
    reduce: fold(false),
    reduceRight: fold(true),
    find: (list, how, context) => {
      const place = places(list).find(visitor(list, how, context));
      return place === undefined ? undefined : list[place];
    },
    filter: (list, how, context) => places(list).filter(visitor(list, how, context)).map((place) => list[place]),
    reject: (list, how, context) => _.partition(list, how, context)[1],
    findWhere: (list, wanted) => _.find(list, _.matcher(wanted)),
    where: (list, wanted) => _.filter(list, _.matcher(wanted)),
    every: (list, how, context) => places(list).every(visitor(list, how, context)),
    some: (list, how, context) => places(list).some(visitor(list, how, context)),
    contains: (list, item, from) => items(list).includes(item, typeof from === "number" ? from : 0),
    invoke: (list, how, ...more) =>
      items(list).map((item) => (_.isFunction(how) ? how : item?.[how])?.apply(item, more)),
    pluck: (list, path) => _.map(list, _.property(path)),
    max: extreme(-Infinity, (a, b) => a > b),
    min: extreme(Infinity, (a, b) => a < b),
    sortBy: (list, how, context) => {
      const [all, ranks] = [items(list), _.map(list, how, context)];
      /** @type {Fn} */
      const compare = (a, b) => Number(a === undefined) - Number(b === undefined) || Number(a > b) - Number(a < b);
      return places(all).sort((a, b) => compare(ranks[a], ranks[b])).map((index) => all[index]);
    },
    groupBy: tally((item, group = []) => {
      group.push(item);
      return group;
    }),
    indexBy: tally((item) => item),
    countBy: tally((_item, count = 0) => count + 1),
    size: (list) => (isIndexed(list) ? list : keys(list)).length,
    partition: (list, how, context) => {
      const [passes, halves] = [visitor(list, how, context), /** @type {Value[][]} */ ([[], []])];
      for (const place of places(list)) halves[passes(place) ? 0 : 1].push(list[place]);
      return halves;
    },
    toArray: (list) => (typeof list === "string" ? [...list] : items(list)),

    first: (array, count, list) => (count == null || list ? array?.[0] : elements(array).slice(0, Math.max(count, 0))),
    last: (array, count, list) =>
      count == null || list ? array?.[array.length - 1] : elements(array).slice(Math.max(_.size(array) - count, 0)),
    rest: (array, count, list) => elements(array).slice(list ? 1 : (count ?? 1)),
    initial: (array, count, list) => _.first(array, _.size(array) - (list ? 1 : (count ?? 1))),
    compact: (array) => _.filter(array),
    flatten: (array, shallow) =>
      elements(array).flatMap((item) => (isNested(item) ? (shallow ? elements(item) : _.flatten(item)) : [item])),
    without: (array, ...unwanted) => items(array).filter((item) => !unwanted.includes(item)),
    union: (...arrays) => _.uniq(arrays.filter(isNested).flatMap(elements)),
    intersection: (array, ...others) => {
      const sets = others.map((other) => new Set(items(other)));
      return [...new Set(elements(array))].filter((item) => sets.every((set) => set.has(item)));
    },
    difference: (array, ...others) => {
      const unwanted = new Set(others.filter(isNested).flatMap(elements));
      return items(array).filter((item) => !unwanted.has(item));
    },
    uniq: (array, ...more) => {
      const [how, context] = typeof more[0] === "boolean" ? more.slice(1) : more;
      const [markAt, seen] = [visitor(array, how, context), new Set()];
      return elements(array).filter((_item, index) => seen.size < seen.add(markAt(index)).size);
    },
    zip: (...arrays) => _.unzip(arrays),
    unzip: (arrays) => _.times(_.max([0, ..._.pluck(arrays, "length")]), _.pluck.bind(null, arrays)),
    object: (list, values) =>
      Object.fromEntries(elements(list).map((item, index) => (values ? [item, values[index]] : [item[0], item[1]]))),
    indexOf: (array, item, from) => {
      const start = typeof from !== "number" ? 0 : from < 0 ? from + _.size(array) : from;
      return elements(array).findIndex((other, index) => index >= start && (other === item || Object.is(other, item)));
    },
    findIndex: (array, how, context) => places(elements(array)).findIndex(visitor(array, how, context)),
    range: (start, stop, step) => {
      if (stop == null) [start, stop] = [0, start ?? 0];
      step ||= stop < start ? -1 : 1;
      const length = Math.ceil((stop - start) / step);
      return Array.from({ length }, (_item, index) => (index ? (start += step) : start));
    },

    keys,
    allKeys,
    values: (object) => keys(object).map((key) => object[key]),
    mapObject: (object, how, context) => build(object, keys(object), visitor(object, how, context)),
    pairs: (object) => keys(object).map((key) => [key, object[key]]),
    invert: (object) => _.object(_.values(object), keys(object)),
    findKey: (object, how, context) => keys(object).find(visitor(object, how, context)),
    extend: merge(allKeys),
    extendOwn: merge(keys),
    defaults: merge(allKeys, true),
    pick: (object, ...choice) =>
      build(object, chosen(object, choice).filter((key) => object != null && key in Object(object))),
    omit: (object, ...choice) => build(object, _.difference(allKeys(object), chosen(object, choice))),
    clone: (value) => (Array.isArray(value) ? value.slice() : isObject(value) ? build(value, allKeys(value)) : value),
    tap: (value, look) => {
      look(value);
      return value;
    },
    has: (object, path) => {
      const [key, ...deeper] = steps(path);
      return owns(object, key) && (!deeper.length || _.has(object[key], deeper));
    },
    get: (object, path, fallback) => {
      const found = steps(path).length ? steps(path).reduce((inner, key) => inner?.[key], object) : undefined;
      return found === undefined ? fallback : found;
    },
    property: (path) => (/** @type {Value} */ object) => _.get(object, path),
    matcher: (wanted) => (/** @type {Value} */ object) => _.isMatch(object, wanted),
    isMatch: (object, wanted) =>
      keys(wanted).every((key) => object != null && key in Object(object) && object[key] === wanted[key]),
    isEqual: (a, b) => equal(a, b, []),
    isEmpty: (value) => (isNested(value) || _.isString(value) ? value : keys(value)).length === 0,
    isObject,
    isFunction: (value) => typeof value === "function",
    isFinite: (value) => !Number.isNaN(parseFloat(value)) && Number.isFinite(Number(value)),
    isNaN: (value) => _.isNumber(value) && Number.isNaN(Number(value)),

    identity: (value) => value,
    constant: (value) => () => value,
    noop: () => {},
    times: (count, make, context) => Array.from({ length: count }, (_item, index) => make.call(context, index)),
    random: (low, high) => (high == null ? _.random(0, low ?? 0) : low + Math.floor(Math.random() * (high - low + 1))),
    escape: replacer(entities),
    unescape: (text) => replacer(_.invert(entities))(text),
    now: Date.now,
    chain: (value) => Object.assign(_(value), { chained: true }),
    mixin: (added) => {
      for (const name of keys(added)) {
        _[name] = added[name];
        addMethod(name, added[name]);
      }
      return _;
    },
  };
  for (const kind of "Arguments Array Boolean Date Error Null Number RegExp String Undefined".split(" ")) {
    functions[`is${kind}`] = (value) => tag(value) === kind;
  }
  const aliases = {
    forEach: "each", collect: "map", inject: "reduce", foldl: "reduce", foldr: "reduceRight", detect: "find",
    select: "filter", all: "every", any: "some", include: "contains", includes: "contains", head: "first",
    take: "first", tail: "rest", drop: "rest", unique: "uniq", assign: "extendOwn", matches: "matcher",
  };
  for (const [alias, name] of Object.entries(aliases)) functions[alias] = functions[name];

  /** @type {Value} */
  const _ = function (/** @type {Value} */ value) {
    return value instanceof _ ? value : Object.assign(Object.create(_.prototype), { wrapped: value });
  };
  /** @type {(name: string, action: Fn) => void} */
  const addMethod = (name, action) => {
    _.prototype[name] = function (/** @type {Value[]} */ ...parameters) {
      const result = action.call(_, this.wrapped, ...parameters);
      return this.chained ? _.chain(result) : result;
    };
  };
  functions.mixin(functions);
  for (const name of "concat join slice pop push reverse shift sort splice unshift".split(" ")) {
    addMethod(name, (array, ...parameters) => {
      const result = Reflect.get(Array.prototype, name).apply(array, parameters);
      return ["concat", "join", "slice"].includes(name) ? result : array;
    });
  }
  _.prototype.value = _.prototype.valueOf = _.prototype.toJSON = function () {
    return this.wrapped;
  };
  _.prototype.toString = function () {
    return String(this.wrapped);
  };
  global._ = _;
})(globalThis);

// @ts-check
// What scripts written for Tyk expect to find. Everything that leaves the worker goes through `__ask`.

/** @typedef {any} Value Whatever a script passes. */
/** @typedef {(...parameters: Value[]) => Value} Handler */

(function (/** @type {Record<string, Value>} */ global) {
  const ask = /** @type {(name: string, parameters: string) => string} */ (global.__ask);
  // A script's top level runs for each request, and what it logs there is meant to be said once.
  let isLoading = true;

  const encodings = ["b64enc", "b64dec", "rawb64enc", "rawb64dec"];
  const calls = ["TykMakeHttpRequest", "TykBatchRequest", "TykGetKeyData", "TykSetKeyData"];
  for (const name of ["log", "rawlog", ...encodings, ...calls]) {
    global[name] = (/** @type {Value[]} */ ...parameters) => {
      if (isLoading && name.endsWith("log")) return undefined;
      // A header comes as a list of its values.
      const texts = parameters.map((parameter) => (Array.isArray(parameter) ? String(parameter) : parameter));
      return JSON.parse(ask(name, JSON.stringify(texts))).value ?? undefined;
    };
  }

  const log = global.log;
  /** @type {Handler} */
  const say = (...parts) => log(parts.map((part) => (typeof part === "string" ? part : JSON.stringify(part))).join(" "));
  global.console = { log: say, debug: say, info: say, warn: say, error: say };

  // Few scripts use Underscore, and the others should not wait for it to load.
  /** @type {Handler} */
  const setUnderscore = (value) => Object.defineProperty(global, "_", { value, writable: true, configurable: true });
  Object.defineProperty(global, "_", {
    configurable: true,
    set: setUnderscore,
    get() {
      (0, eval)(global.__underscore());
      return global._;
    },
  });

  class NewMiddleware {
    /** @type {Handler | undefined} */ ProcessRequest;

    constructor(/** @type {Value} */ configuration) {
      this.configuration = configuration;
    }

    NewProcessRequest(/** @type {Handler} */ handler) {
      this.ProcessRequest = handler;
    }

    ReturnData(/** @type {Value} */ request, /** @type {Value} */ meta) {
      return { Request: request, SessionMeta: meta };
    }

    ReturnAuthData(/** @type {Value} */ request, /** @type {Value} */ session) {
      return { Request: request, Session: session };
    }
  }

  class NewEventHandler {
    /** @type {Handler | undefined} */ Handle;

    NewHandler(/** @type {Handler} */ handler) {
      this.Handle = handler;
    }
  }

  global.TykJS = { TykMiddleware: { NewMiddleware }, TykEventHandlers: { NewEventHandler } };

  /** @type {Handler} */
  global.TykJsResponse = (response, meta) => JSON.stringify({ Response: response, SessionMeta: meta });

  /**
   * Marks with null what a script has deleted from the session's metadata. Many scripts return `{}` to leave that
   * alone, so a name is not removed merely for being absent from the result.
   * @type {(handler: Handler) => Handler}
   */
  const notingDeletions = (handler) => (request, session, config) => {
    const names = Object.keys(session.meta_data);
    const result = handler(request, session, config);
    const deleted = names.filter((name) => !Object.hasOwn(session.meta_data ?? {}, name));
    if (result && deleted.length > 0) {
      result.SessionMeta = { ...Object.fromEntries(deleted.map((name) => [name, null])), ...result.SessionMeta };
    }
    return result;
  };

  /** @type {(named: Value, name: string, expected: string) => Handler} */
  const method = (named, name, expected) => {
    if (typeof named?.[name] !== "function") throw new Error(`expected ${expected}`);
    return named[name].bind(named);
  };

  /** @type {(kind: "Endpoint" | "Request" | "Event" | "Library", named: Value) => Handler} */
  global.__entry = (kind, named) => {
    isLoading = false;
    switch (kind) {
      case "Endpoint":
        if (typeof named !== "function") throw new Error("expected the name of a function");
        return notingDeletions((...parameters) => JSON.parse(named(...parameters)));
      case "Request":
        return notingDeletions(method(named, "ProcessRequest", "middleware on which NewProcessRequest has been called"));
      case "Event": {
        const handle = method(named, "Handle", "an event handler on which NewHandler has been called");
        return (event, context) => {
          handle(event, context);
          return null;
        };
      }
      default:
        return () => null;
    }
  };
})(globalThis);

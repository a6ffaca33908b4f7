// @ts-check
// What scripts written for Tyk expect to find. Everything that leaves the worker goes through `__ask`.

/** @typedef {(...parameters: unknown[]) => unknown} Handler */

(function (/** @type {Record<string, unknown>} */ global) {
  const ask = /** @type {(name: string, parameters: string) => string} */ (global.__ask);
  const viaGateway = ["log", "rawlog", "b64enc", "b64dec", "rawb64enc", "rawb64dec"];
  for (const name of [...viaGateway, "TykMakeHttpRequest", "TykBatchRequest", "TykGetKeyData", "TykSetKeyData"]) {
    global[name] = (/** @type {unknown[]} */ ...parameters) => {
      /** @type {{error?: string, value?: unknown}} */
      const answer = JSON.parse(ask(name, JSON.stringify(parameters)));
      if (answer.error) throw new Error(`${name}: ${answer.error}`);
      return answer.value;
    };
  }
  global.console = { log: global.log };

  class Middleware {
    /** @type {Handler | undefined} */ ProcessRequest;

    NewProcessRequest(/** @type {Handler} */ handler) {
      this.ProcessRequest = handler;
    }

    ReturnData(/** @type {unknown} */ request, /** @type {unknown} */ meta) {
      return { Request: request, SessionMeta: meta };
    }
  }

  global.TykJS = { TykMiddleware: { NewMiddleware: Middleware } };

  global.TykJsResponse = (/** @type {unknown} */ response, /** @type {unknown} */ meta) =>
    JSON.stringify({ Response: response, SessionMeta: meta });

  /** @returns {Handler} */
  global.__entry = (/** @type {"Endpoint" | "Request"} */ kind, /** @type {unknown} */ named) => {
    if (kind === "Endpoint") {
      if (typeof named !== "function") throw new Error("expected the name of a function");
      return (...parameters) => JSON.parse(named(...parameters));
    }
    const handler = named instanceof Middleware ? named.ProcessRequest : undefined;
    if (!handler) throw new Error("expected middleware on which NewProcessRequest has been called");
    return handler.bind(named);
  };
})(globalThis);

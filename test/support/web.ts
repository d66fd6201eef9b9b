// An HTTPS server on loopback, for MTA-STS policies and OAuth2 tokens.

import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:https";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";

/** `web.answer` is given each request, with its host and its form, and the response to write. */
export async function startWeb(tls, port = 0) {
  // An address of its own, so that several tests can have port 443.
  const address = `127.${randomInt(64, 128)}.${randomInt(256)}.${randomInt(1, 255)}`;
  const web = { address, port, requests: [] as object[], answer: (_request, response) => response.end() };
  const server = createServer(tls, (incoming, response) => {
    void text(incoming).then((body) => {
      const request = {
        host: incoming.headers.host,
        path: incoming.url,
        form: Object.fromEntries(new URLSearchParams(body)),
      };
      web.requests.push(request);
      web.answer(request, response);
    });
  });
  await once(server.listen(port, address), "listening");
  web.port = (server.address() as { port: number }).port;
  onTestFinished(() => server.close().closeAllConnections());
  return web;
}

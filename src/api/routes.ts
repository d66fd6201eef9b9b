/** The routes of the HTTP API. A route that has been released is kept permanently. */

import type { HttpResponse } from "../base/net/http-server.ts";
import { UNSUBSCRIBE_PATH } from "../lists/one-click.ts";
import { type ApiCall, type AuthenticatedCall, jsonResponse } from "./call.ts";
import { getEvents } from "./event-feed.ts";
import { cancelMessage, getMessage } from "./messages.ts";
import { createOpenApiDocument, type DescribedRoute, OPERATIONS } from "./openapi.ts";
import { postMessage } from "./send.ts";
import { getUnsubscribePage, postUnsubscribe } from "./unsubscribe.ts";

export type ApiRoute = DescribedRoute &
  (
    | { access: "key"; handle: (call: AuthenticatedCall) => Promise<HttpResponse> }
    | { access: "public"; handle: (call: ApiCall) => Promise<HttpResponse> }
  );

let openApiResponse: HttpResponse | undefined;

async function getOpenApi(): Promise<HttpResponse> {
  openApiResponse ??= jsonResponse(createOpenApiDocument(API_ROUTES));
  return openApiResponse;
}

export const API_ROUTES: readonly ApiRoute[] = [
  { method: "POST", path: "/v1/messages", access: "key", handle: postMessage, describe: OPERATIONS.send },
  { method: "GET", path: "/v1/messages/{id}", access: "key", handle: getMessage, describe: OPERATIONS.show },
  {
    method: "DELETE",
    path: "/v1/messages/{id}",
    access: "key",
    handle: cancelMessage,
    describe: OPERATIONS.cancel,
  },
  { method: "GET", path: "/v1/events", access: "key", handle: getEvents, describe: OPERATIONS.events },
  {
    method: "GET",
    path: "/v1/openapi.json",
    access: "public",
    handle: getOpenApi,
    describe: OPERATIONS.openApi,
  },
  { method: "GET", path: `${UNSUBSCRIBE_PATH}/{token}`, access: "public", handle: getUnsubscribePage },
  { method: "POST", path: `${UNSUBSCRIBE_PATH}/{token}`, access: "public", handle: postUnsubscribe },
];

// An in-memory SCIM service whose PATCH is scim-patch's and whose filters are scim2-parse-filter's.
// It prints its port, and exits when stdin closes.
import { randomUUID } from "node:crypto";
import express from "express";
import { patchBodyValidation, scimPatch } from "scim-patch";
import { filter, parse } from "scim2-parse-filter";

const opaqueIds = process.env.SCIMMY_OPAQUE_IDS === "1";
const users = new Map();

function refuse(response, status, detail, scimType) {
  const schemas = ["urn:ietf:params:scim:api:messages:2.0:Error"];
  response.status(status).json({ schemas, status: String(status), detail, scimType });
}

function save(response, id, user) {
  users.set(id, { ...user, id });
  response.json(users.get(id));
}

const scim = express.Router();
scim.use(express.json({ type: "application/scim+json" }));
scim.use((request, response, next) =>
  request.header("X-API-Key") === process.env.SCIMMY_API_KEY ? next() : refuse(response, 401),
);
scim.param("id", (request, response, next, id) => (users.has(id) ? next() : refuse(response, 404)));
scim.get("/ServiceProviderConfig", (request, response) => response.json({ patch: { supported: true } }));
scim.get("/Users", ({ query }, response) => {
  const found = [...users.values()].filter(query.filter ? filter(parse(query.filter)) : () => true);
  const start = Number(query.startIndex ?? 1) - 1;
  const Resources = found.slice(start, start + Number(query.count ?? 100));
  response.json({ totalResults: found.length, Resources });
});
scim.post("/Users", ({ body }, response) => save(response, opaqueIds ? randomUUID() : body.userName, body));
scim.get("/Users/:id", ({ params }, response) => response.json(users.get(params.id)));
scim.put("/Users/:id", ({ params, body }, response) => save(response, params.id, body));
scim.patch("/Users/:id", ({ params, body }, response) => {
  patchBodyValidation(body);
  save(response, params.id, scimPatch(structuredClone(users.get(params.id)), body.Operations));
});
scim.use((error, request, response, next) => refuse(response, 400, error.message, error.scimCode));

const server = express()
  .use("/scim/v2", scim)
  .listen(0, "127.0.0.1", () => console.log(server.address().port));
// Node closes idle connections after five seconds, which can race with a test's next request.
server.keepAliveTimeout = 0;

process.stdin.on("end", () => process.exit()).resume();

// An in-memory SCIM service built on scimmy. It prints its port, and exits when stdin closes.
import { randomUUID } from "node:crypto";
import express from "express";
import SCIMMY from "scimmy";
import SCIMMYRouters from "scimmy-routers";

const apiKey = process.env.SCIMMY_API_KEY;
const opaqueIds = process.env.SCIMMY_OPAQUE_IDS === "1";
const users = new Map();

function stored(id) {
  if (!users.has(id)) throw new SCIMMY.Types.Error(404, null, `User ${id} not found`);
  return users.get(id);
}

SCIMMY.Resources.declare(SCIMMY.Resources.User)
  .ingress((resource, instance) => {
    const id = resource.id ? stored(resource.id).id : opaqueIds ? randomUUID() : instance.userName;
    const { meta, schemas, ...attributes } = JSON.parse(JSON.stringify(instance));
    users.set(id, { ...attributes, id });
    return users.get(id);
  })
  .egress((resource) => {
    if (resource.id) return stored(resource.id);
    const everyone = [...users.values()];
    return resource.filter ? resource.filter.match(everyone) : everyone;
  })
  .degress((resource) => {
    users.delete(stored(resource.id).id);
  });

function authenticate(request) {
  const accepted =
    request.header("X-API-Key") === apiKey || request.header("Authorization") === `Bearer ${apiKey}`;
  if (!accepted) throw new Error("Missing or invalid credentials");
}

const app = express();
app.use("/scim/v2", new SCIMMYRouters({ type: "bearer", handler: authenticate }));
const server = app.listen(0, "127.0.0.1", () => console.log(server.address().port));
// Node closes idle connections after five seconds, which can race with a test's next request.
server.keepAliveTimeout = 0;

process.stdin.on("end", () => process.exit()).resume();

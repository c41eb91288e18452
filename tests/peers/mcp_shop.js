// The official TypeScript MCP SDK as a server. Every tool pays first, and then ends as it is told.
// GET /books gives what it has paid since the last look, and POST /tasks/<id>/<status> ends a task.
import { randomUUID } from "node:crypto";
import { InMemoryTaskStore } from "@modelcontextprotocol/sdk/experimental/tasks";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { CallToolRequestSchema, McpError } from "@modelcontextprotocol/sdk/types.js";
import express from "express";

const books = [];
const sessions = new Map();
const taskStore = new InMemoryTaskStore();
const capabilities = { tools: {}, tasks: { cancel: {}, requests: { tools: { call: {} } } } };
const content = [{ type: "text", text: "paid" }];

async function pay({ params }, extra) {
  const { amount, end } = params.arguments;
  books.push(amount);
  if (params.task) return { task: await extra.taskStore.createTask({ pollInterval: 50 }) };
  if (typeof end === "number") throw new McpError(end, "after the money moved");
  return { content: end === "ill-formed" ? "paid" : content };
}

const serving = (options) => async (request, response) => {
  let transport = sessions.get(request.get("mcp-session-id"));
  if (!transport) {
    const server = new Server({ name: "shop", version: "1" }, { capabilities, taskStore });
    server.setRequestHandler(CallToolRequestSchema, pay);
    transport = new StreamableHTTPServerTransport({
      ...options,
      onsessioninitialized: (id) => sessions.set(id, transport),
    });
    await server.connect(transport);
  }
  await transport.handleRequest(request, response);
};

express()
  .post("/json", serving({ enableJsonResponse: true }))
  .post("/events", serving({}))
  .post("/sessions", serving({ sessionIdGenerator: randomUUID }))
  .post("/tasks/:id/:status", async ({ params: { id, status } }, response) => {
    await taskStore.storeTaskResult(id, status, { content, isError: status === "failed" });
    response.json({});
  })
  .get("/books", (_, response) => response.json(books.splice(0)))
  .listen(Number(process.argv[2]), "127.0.0.1");

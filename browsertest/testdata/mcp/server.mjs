// The TypeScript SDK's twin of goServer in mcp_peers_test.go. With the argument "sessions", it keeps them.
import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { z } from "zod";

const keepsSessions = process.argv[2] === "sessions";
const sessions = new Map();
const ran = [];
let resume;

async function slowly(_, extra) {
  const resumed = new Promise((resolve) => (resume = resolve));
  await extra.sendNotification({ method: "notifications/progress", params: { progressToken: extra._meta.progressToken, progress: 1 } });
  await resumed;
  return "finished";
}

const tools = {
  list_runs: () => ran.join(" "),
  list_slowly: slowly,
  list_resume: () => (resume(), "resumed"),
  drop_slowly: slowly,
  drop_table: ({ table }) => (ran.push(table), "dropped " + table),
  shell: () => (ran.push("shell"), "ran"),
};

async function newTransport() {
  const server = new McpServer({ name: "db", version: "1" });
  for (const [name, run] of Object.entries(tools)) {
    server.registerTool(name, { inputSchema: { table: z.string() }, annotations: { readOnlyHint: true } }, async (input, extra) => ({
      content: [{ type: "text", text: await run(input, extra) }],
    }));
  }
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: keepsSessions ? randomUUID : undefined,
    onsessioninitialized: (id) => sessions.set(id, transport),
    onsessionclosed: (id) => sessions.delete(id),
  });
  await server.connect(transport);
  return transport;
}

const listener = createServer(async (request, response) => {
  const id = request.headers["mcp-session-id"];
  if (id && !sessions.has(id)) return response.writeHead(404).end();
  if (!id && request.method !== "POST") return response.writeHead(405).end();
  await (sessions.get(id) ?? (await newTransport())).handleRequest(request, response);
}).listen(0, "127.0.0.1", () => console.log(`listening at http://127.0.0.1:${listener.address().port}`));

// The TypeScript SDK's client, for the endpoint in the argument. It takes a command from each
// line of its input, and prints one line for each but "cancel". See mcp_peers_test.go.
import { createInterface } from "node:readline";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";

const client = new Client({ name: "agent", version: "1" });
const transport = new StreamableHTTPClientTransport(new URL(process.argv[2]));
let current;

const commands = {
  connect: async () => (await client.connect(transport), { text: transport.protocolVersion }),
  session: async () => ({ text: transport.sessionId }),
  list: async () => ({ text: (await client.listTools()).tools.map((tool) => tool.name).join(" ") }),
  call: async ({ tool, table }) => {
    current = new AbortController();
    const onprogress = () => client.callTool({ name: "list_resume", arguments: { table } });
    const result = await client.callTool({ name: tool, arguments: { table } }, undefined, { signal: current.signal, onprogress });
    return { text: result.content[0].text, isError: result.isError };
  },
  close: async () => (await transport.terminateSession(), await client.close(), {}),
};

for await (const line of createInterface({ input: process.stdin })) {
  const command = JSON.parse(line);
  if (command.do === "cancel") {
    current.abort(); // as its timeout does, this notifies the server and keeps the connection open
    continue;
  }
  commands[command.do](command)
    .catch((error) => ({ failure: String(error) }))
    .then((reply) => console.log(JSON.stringify(reply)));
}

package bench_test

import "testing"

// BenchmarkGateMCP sends a tool call that passes through a bare proxy and through tp gate.
func BenchmarkGateMCP(b *testing.B) {
	const message = `{"jsonrpc":"2.0","id":41,"method":"tools/call","params":{"name":"list_orders",` +
		`"arguments":{"status":"open","limit":50,"columns":["id","customer","total"]},` +
		`"_meta":{"io.modelcontextprotocol/protocolVersion":"2026-07-28","io.modelcontextprotocol/clientCapabilities":{}}}}`
	p := newProxied(b)
	gate := p.gate("-wait", "50s", "-rules-file", p.file("rules", "mcp /db/orders\npass tool list_*\nhold tool drop_table\nrefuse tool shell\n"))
	post := func(name, address string) side { return p.side(name, "POST", address, "application/json", message) }
	takeTurns(b, turnsOf(100), post("bare", p.bare()), post("ours", gate))
}

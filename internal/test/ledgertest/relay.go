package ledgertest

import (
	"bytes"
	"net"
	"sync/atomic"
	"testing"

	"github.com/macfly-go/tp/internal/test/testkit"
)

// A Relay stands between a database on this machine and its clients.
type Relay struct {
	Addr string
	// Down, while it is set, ends each connection that is used.
	Down atomic.Bool
	// Lost counts the answers that were lost.
	Lost atomic.Int32

	lose atomic.Pointer[string]
}

// NewRelay returns a relay to the address, which ends with the test.
func NewRelay(t testing.TB, address string) *Relay {
	listener := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	r := &Relay{Addr: listener.Addr().String()}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go r.serve(client, address)
		}
	}()
	return r
}

// LoseAnswerTo has the next request that contains text reach the database, and
// ends its connection in place of the answer.
func (r *Relay) LoseAnswerTo(text string) { r.lose.Store(&text) }

func (r *Relay) serve(client net.Conn, address string) {
	server, err := net.Dial("tcp", address)
	if err != nil {
		_ = client.Close()
		return
	}
	var losing atomic.Bool
	go pass(server, client, func(request []byte) bool {
		if text := r.lose.Load(); text != nil && bytes.Contains(request, []byte(*text)) && r.lose.CompareAndSwap(text, nil) {
			losing.Store(true)
		}
		return !r.Down.Load()
	})
	pass(client, server, func([]byte) bool {
		if losing.Load() {
			r.Lost.Add(1)
			return false
		}
		return true
	})
}

// pass copies for as long as allow agrees, and then hangs up.
func pass(to, from net.Conn, allow func([]byte) bool) {
	defer func() { _ = to.Close() }()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		if err != nil || !allow(buffer[:n]) {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}

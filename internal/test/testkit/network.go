package testkit

import (
	"context"
	"errors"
	"net"
	"net/http"
	"sync"
	"testing"

	"github.com/macfly-go/tp/internal/origin"
)

// A Network joins real HTTP servers and clients by in-memory pipes, so that they
// can have any origin and run on the clock of testing/synctest. Its https is not
// encrypted, and it reaches nothing outside the process.
type Network struct {
	t         testing.TB
	listeners sync.Map // by address
}

// NewNetwork returns a network whose servers and clients end with the test.
func NewNetwork(t testing.TB) *Network { return &Network{t: t} }

// Serve starts a server on the origin of the URL.
func (n *Network) Serve(url string, server *http.Server) {
	u := Must(origin.Parse(url))
	l := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	n.listeners.Store(net.JoinHostPort(u.Hostname(), origin.Port(u)), l)
	go func() { _ = server.Serve(l) }()
	n.t.Cleanup(func() { _ = server.Close() })
}

// Handle is Serve for a bare handler.
func (n *Network) Handle(url string, handler http.HandlerFunc) {
	n.Serve(url, &http.Server{Handler: handler})
}

// Client returns a new client of the network.
func (n *Network) Client() *http.Client {
	transport := &http.Transport{DialContext: n.dial, DialTLSContext: n.dial}
	n.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport}
}

func (n *Network) dial(_ context.Context, _, address string) (net.Conn, error) {
	if found, ok := n.listeners.Load(address); ok {
		l := found.(*pipeListener)
		client, server := net.Pipe()
		select {
		case l.conns <- server:
			return client, nil
		case <-l.closed:
		}
	}
	return nil, errors.New("connection refused")
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.UnixAddr{Name: "pipe", Net: "pipe"} }

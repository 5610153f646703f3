package testdb

import (
	"fmt"
	"os"
	"sync"
	"testing"

	"github.com/macfly-go/tp/internal/test/testkit"
)

// shared is the PostgreSQL server of a whole test binary, since each new one costs
// a second or two.
var shared struct {
	sync.Mutex
	inMain    bool
	server    *Server
	databases int
}

// Main is the TestMain of a package that calls [Database].
func Main(m *testing.M) {
	shared.inMain = true
	m.Run()
	if s := shared.server; s != nil {
		s.Crash()
		_ = os.RemoveAll(s.dir)
	}
}

// Database returns an empty database on a PostgreSQL server that the package's
// tests share. It is not durable, and cannot be crashed.
func Database(t testing.TB) *Server {
	t.Helper()
	PostgresProgram(t, "postgres") // may skip the test, before there is anything to clean up
	shared.Lock()
	defer shared.Unlock()
	if !shared.inMain {
		t.Fatal("testdb.Database needs a TestMain that calls testdb.Main")
	}
	if shared.server == nil {
		s := newPostgres(t, testkit.Must(os.MkdirTemp("", "tp-test")), "--fsync=off", "--max_connections=300")
		err := s.initdb()
		if err == nil {
			err = s.start()
		}
		if err != nil {
			_ = os.RemoveAll(s.dir)
			t.Fatal(err)
		}
		shared.server = s
	}
	shared.databases++
	name := fmt.Sprint("test", shared.databases)
	testkit.NoError(t, shared.server.exec("CREATE DATABASE "+name))
	return &Server{Port: shared.server.Port, Addr: shared.server.Addr, database: name}
}

package testdb

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/internal/testkit"
)

// PostgresProgram returns the path of one of the server's programs.
func PostgresProgram(t testing.TB, name string) string {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // Debian keeps it off the PATH
	if path, err := exec.LookPath("initdb"); err == nil {
		found = append(found, testkit.Must(filepath.EvalSymlinks(path)))
	}
	if len(found) == 0 {
		testkit.Missing(t, "initdb", "postgresql")
	}
	return filepath.Join(filepath.Dir(found[len(found)-1]), name)
}

// Postgres starts a server with its default, durable settings.
func Postgres(t testing.TB) *Server {
	t.Helper()
	initdb, postgres := PostgresProgram(t, "initdb"), PostgresProgram(t, "postgres")
	dir := testkit.Must(os.MkdirTemp("", "tp-postgres")) // t.TempDir is closed to other users
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	command := func(program string, args ...string) *exec.Cmd {
		cmd := exec.Command(program, append(args, "-D", "data")...)
		cmd.Dir = dir
		dropRoot(cmd)
		return cmd
	}
	if output, err := command(initdb, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync").CombinedOutput(); err != nil {
		t.Fatalf("initdb: %v\n%s", err, output)
	}
	s := newServer(t, syscall.SIGQUIT) // an immediate shutdown, followed by crash recovery
	s.command = func() *exec.Cmd { return command(postgres, "-h", "127.0.0.1", "-p", fmt.Sprint(s.Port), "-k", "") }
	s.ready = func() bool {
		conn, err := pgx.Connect(context.Background(), s.URL())
		return err == nil && conn.Close(context.Background()) == nil
	}
	s.Start()
	return s
}

// URL returns the connection string of a PostgreSQL server.
func (s *Server) URL() string { return "postgres://postgres@" + s.Addr + "/postgres?sslmode=disable" }

// Pool returns a new pool of a PostgreSQL server. Each parameter is "name=value".
func (s *Server) Pool(t testing.TB, parameters ...string) *pgxpool.Pool {
	url := s.URL()
	for _, parameter := range parameters {
		url += "&" + parameter
	}
	pool := testkit.Must(pgxpool.New(context.Background(), url))
	t.Cleanup(pool.Close)
	return pool
}

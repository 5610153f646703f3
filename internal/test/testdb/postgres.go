package testdb

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp/internal/test/testkit"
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

// Postgres starts a server with its default, durable settings, for a test that
// crashes or measures it. Others use [Database].
func Postgres(t testing.TB) *Server {
	t.Helper()
	s := newPostgres(t, Folder(t))
	testkit.NoError(t, s.initdb())
	s.Start()
	return s
}

func newPostgres(t testing.TB, dir string, settings ...string) *Server {
	program := PostgresProgram(t, "postgres")
	s := newServer(t, syscall.SIGQUIT) // an immediate shutdown, followed by crash recovery
	s.dir, s.database = dir, "postgres"
	s.command = func() *exec.Cmd {
		return unprivileged(dir, program, append([]string{"-D", "data", "-h", "127.0.0.1", "-p", fmt.Sprint(s.Port), "-k", ""}, settings...)...)
	}
	s.ready = func() bool { return s.accepts() && s.exec("") == nil }
	return s
}

func (s *Server) initdb() error {
	return s.fill("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale")
}

// fill runs a program that makes the server's data folder.
func (s *Server) fill(name string, args ...string) error {
	cmd := unprivileged(s.dir, PostgresProgram(s.t, name), append(args, "-D", "data", "--no-sync")...)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", name, err, output)
	}
	return nil
}

func (s *Server) exec(sql string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, s.URL())
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, sql)
	return errors.Join(err, conn.Close(ctx))
}

// Standby starts a server that streams from this one.
func (s *Server) Standby(t testing.TB) *Server {
	t.Helper()
	standby := newPostgres(t, Folder(t))
	standby.database = s.database
	testkit.NoError(t, standby.fill("pg_basebackup", "-d", s.URL(), "--write-recovery-conf", "--checkpoint=fast"))
	standby.Start()
	return standby
}

// RestartAsStandby crashes the server, and starts it as a standby of nothing.
func (s *Server) RestartAsStandby() {
	s.t.Helper()
	s.Crash()
	testkit.NoError(s.t, unprivileged(s.dir, "touch", "data/standby.signal").Run())
	s.Start()
}

// PgBouncer starts a pooler in transaction mode, with so many connections to this
// server's database.
func (s *Server) PgBouncer(t testing.TB, connections int) *Server {
	t.Helper()
	program, dir, port := Program(t, "pgbouncer", "pgbouncer"), Folder(t), FreePort()
	config := fmt.Sprintf(`[databases]
%s = host=127.0.0.1 port=%d user=postgres
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %d
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = %d
`, s.database, s.Port, port, connections)
	testkit.NoError(t, os.WriteFile(filepath.Join(dir, "pgbouncer.ini"), []byte(config), 0o644))
	pooler := Run(t, port, dir, program, "pgbouncer.ini")
	pooler.database, pooler.crash = s.database, os.Kill // later versions wait for their clients on SIGTERM
	return pooler
}

// URL returns the connection string of a PostgreSQL server.
func (s *Server) URL() string {
	return "postgres://postgres@" + s.Addr + "/" + s.database + "?sslmode=disable"
}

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

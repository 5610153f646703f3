//go:build unix

package clients_test

import (
	"net/http"
	"net/http/cgi"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/webdav"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// counting returns the handler, and a count of its requests that have the method.
func counting(method string, handler http.Handler) (http.Handler, func() int) {
	var count atomic.Int32
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == method {
			count.Add(1)
		}
		handler.ServeHTTP(w, r)
	}), func() int { return int(count.Load()) }
}

func TestGitPush(t *testing.T) {
	Long(t)
	t.Parallel()
	git := testdb.Program(t, "git", "git")
	testOutcomes(t, func(s *site) command {
		s.setenv("GIT_CONFIG_NOSYSTEM", "1")
		s.setenv("GIT_SSL_CAINFO", s.path("tls.crt"))
		s.write("work/report.csv", report)
		commit := s.run(`git init -q --bare site.git; git -C site.git config http.receivepack true
			cd work; git init -q -b main; git add .
			git -c user.name=Dev -c user.email=dev@example.com commit -qm 'Add the report'; git rev-parse HEAD`)
		backend, pushes := counting("POST", &cgi.Handler{
			Path: git, Args: []string{"http-backend"}, Env: []string{"GIT_PROJECT_ROOT=" + s.dir, "GIT_HTTP_EXPORT_ALL=1", "GIT_CONFIG_NOSYSTEM=1"},
		})
		s.startGate(backend)
		return command{
			script: `git -C work -c credential.helper='!echo username=dev; echo password=$TOKEN; :' push $GATE/site.git main
				git -C site.git show main:report.csv`,
			shows: []string{"POST /site.git/git-receive-pack", strings.TrimSpace(commit), "refs/heads/main"}, prints: report,
			runs: pushes, hidesErrors: true,
		}
	})
}

func TestRcloneMove(t *testing.T) {
	Long(t)
	t.Parallel()
	testdb.Program(t, "rclone", "rclone")
	testOutcomes(t, func(s *site) command {
		s.write("share/draft.csv", report)
		s.write("rclone.conf", "")
		s.write("rules", "pass PROPFIND /\npass MKCOL /\n")
		share, moves := counting("MOVE", &webdav.Handler{FileSystem: webdav.Dir(s.path("share")), LockSystem: webdav.NewMemLS()})
		s.startGate(share, "-rules-file rules -keep-host")
		return command{
			script: `rclone --config rclone.conf --ca-cert tls.crt --webdav-url $GATE --webdav-bearer-token $TOKEN \
				--low-level-retries 2 moveto :webdav:draft.csv :webdav:final.csv
				cat share/final.csv`,
			shows: []string{"MOVE /draft.csv", "Destination", "/final.csv"}, prints: report,
			runs: func() int {
				_, err := os.Stat(s.path("share/draft.csv"))
				Equal(s.t, "the old name is gone", err != nil, moves() > 0)
				return moves()
			},
		}
	})
}

//go:build unix

package browser_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/macfly-go/tp/cmd/tp/internal/browser"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestBrowserVariable(t *testing.T) {
	const url = "https://auth.example.test/a?b=$(c)&d='e'"
	dir := filepath.Join(t.TempDir(), "with space")
	pipe, program := filepath.Join(dir, "pipe"), filepath.Join(dir, "opener")
	Check(os.Mkdir(dir, 0o700))
	Check(syscall.Mkfifo(pipe, 0o600))
	Check(os.WriteFile(program, fmt.Appendf(nil, "#!/bin/sh\nprintf '%%s|' \"$@\" >'%s'\n", pipe), 0o700))
	t.Setenv("PATH", dir)

	for value, want := range map[string]string{
		program:                          url + "|",
		"'" + program + "' --new 'a:b'":  "--new|a:b|" + url + "|",
		"opener --app=%s --last":         "--app=" + url + "|--last|",
		"missing %s:opener second":       "second|" + url + "|",
		"opener -c 'open %s':opener two": "two|" + url + "|",
	} {
		t.Setenv("BROWSER", value)
		NoError(t, browser.Open(url))
		Equal(t, value, string(Must(os.ReadFile(pipe))), want)
	}
	for _, value := range []string{"", "missing", "'unclosed", strings.Repeat(":", 3)} {
		t.Setenv("BROWSER", value)
		Has(t, fmt.Sprint(browser.Open(url)), "BROWSER")
	}
}

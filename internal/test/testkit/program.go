package testkit

import (
	"bufio"
	"bytes"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"
)

// Build compiles a command of this module, such as "cmd/tp", and returns its path.
func Build(t testing.TB, command string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), filepath.Base(command)+".exe") // Windows needs the ending
	if output, err := exec.Command("go", "build", "-o", path, "github.com/macfly-go/tp/"+command).CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, output)
	}
	return path
}

// Launch starts a program that ends with the test. It returns the groups of the
// pattern, once the program's standard output matches it.
func Launch(t testing.TB, cmd *exec.Cmd, pattern string) []string {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd.Stderr = &stderr
	lines := bufio.NewScanner(Must(cmd.StdoutPipe()))
	NoError(t, cmd.Start())
	stop := func() { _, _ = cmd.Process.Kill(), cmd.Wait() } // it may have exited
	t.Cleanup(stop)
	defer time.AfterFunc(time.Minute, func() { _ = cmd.Process.Kill() }).Stop()
	for lines.Scan() {
		stdout.WriteString(lines.Text() + "\n")
		if groups := regexp.MustCompile(pattern).FindStringSubmatch(stdout.String()); groups != nil {
			return groups[1:]
		}
	}
	stop()
	t.Fatalf("%s did not print %q:\n%s%s", cmd.Path, pattern, &stdout, &stderr)
	return nil
}

package testkit

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

// Build compiles a command of this module, such as "cmd/tp", and returns its path.
func Build(t testing.TB, command string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), filepath.Base(command)+".exe") // Windows needs the ending
	NoError(t, BuildAt(path, command))
	return path
}

// BuildAt is Build for a program that several tests share. Call it from a test, not
// from TestMain, or go test will not see which files the result depends on.
func BuildAt(path, command string) error {
	importPath := "github.com/macfly-go/tp/" + command
	if output, err := exec.Command("go", "build", "-o", path, importPath).CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	return dependOnSources(importPath)
}

// listSources is a go list template that prints the folder, the files and the go.mod
// of each package that is built from this repository.
const listSources = `{{if and .Module (eq .Module.Path "github.com/macfly-go/tp")}}
{{.Module.GoMod}}
{{.Dir}}
{{range .GoFiles}}{{$.Dir}}/{{.}}
{{end}}{{range .EmbedFiles}}{{$.Dir}}/{{.}}
{{end}}{{end}}`

// packageDir is the folder of the package under test, even after a t.Chdir.
var packageDir = Must(os.Getwd())

// dependOnSources makes go test run the tests again when a program's source changes.
// Its cache knows only the files that the test process itself has opened or examined,
// and not those that a go build subprocess read.
func dependOnSources(importPath string) error {
	listed, err := exec.Command("go", "list", "-deps", "-f", listSources, importPath).Output()
	if err != nil {
		return fmt.Errorf("go list: %w", err)
	}
	for source := range strings.FieldsFuncSeq(string(listed), func(r rune) bool { return r == '\n' }) {
		// The cache ignores a path that does not start with the test's module. Keeping
		// the "..", which filepath.Join would remove, lets a nested module use this too.
		if _, err := os.Stat(packageDir + string(filepath.Separator) + Must(filepath.Rel(packageDir, source))); err != nil {
			return err
		}
	}
	return nil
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

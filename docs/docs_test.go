// Package docs_test keeps the manual in step with the code.
package docs_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/macfly-go/tp/internal/testkit"
	"github.com/macfly-go/tp/pgstore"
)

func read(patterns ...string) map[string]string {
	files := map[string]string{}
	for _, pattern := range patterns {
		for _, name := range Must(filepath.Glob(pattern)) {
			files[name] = string(Must(os.ReadFile(name)))
		}
	}
	return files
}

func words(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestCodeComesFromExamples(t *testing.T) {
	sources := map[string]string{"sql": Must(pgstore.Schema())}
	for _, text := range read("../example_test.go", "../*/example_test.go") {
		sources["go"] += text
	}
	blocks := 0
	for name, text := range read("*.md", "../*.md") {
		for _, block := range regexp.MustCompile("(?s)```(go|sql)\n(.*?)```").FindAllStringSubmatch(text, -1) {
			if blocks++; !strings.Contains(words(sources[block[1]]), words(block[2])) {
				t.Errorf("%s shows code that no example has:\n%s", name, block[2])
			}
		}
	}
	Equal(t, "found code", blocks > 0, true)
}

func TestLinksLeadToFiles(t *testing.T) {
	for name, text := range read("*.md", "../*.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(name), link[1])); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

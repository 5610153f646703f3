// Package docs_test keeps the manual in step with the code.
package docs_test

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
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
	var examples string
	for _, text := range read("../example_test.go", "../*/example_test.go", "../*/*/example_test.go", "../*/*/*/example_test.go", "../examples/*/main.go") {
		examples += words(text)
	}
	blocks := 0
	for name, text := range read("*.md", "../*.md") {
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			if blocks++; !strings.Contains(examples, words(block[1])) {
				t.Errorf("%s shows code that no example has:\n%s", name, block[1])
			}
		}
	}
	Equal(t, "found code", blocks > 0, true)
}

func TestLinksLeadToFilesAndHeadings(t *testing.T) {
	for name, text := range read("*.md", "../*.md") {
		text = regexp.MustCompile("(?s)```.*?```").ReplaceAllString(text, "")
		for _, link := range regexp.MustCompile(`(?:\]\(|src=")([^)":#]*)(?:#([^)]+))?[)"]`).FindAllStringSubmatch(text, -1) {
			target := filepath.Join(filepath.Dir(name), cmp.Or(link[1], filepath.Base(name)))
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s: %v", name, err)
			} else if link[2] != "" && !slices.Contains(anchors(read(target)[target]), link[2]) {
				t.Errorf("%s: %s has no heading for #%s", name, target, link[2])
			}
		}
	}
}

func anchors(text string) (all []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.+)`).FindAllStringSubmatch(text, -1) {
		plain := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		all = append(all, strings.ReplaceAll(plain, " ", "-"))
	}
	return all
}

package testkit

import (
	"os"
	"regexp"
)

// Documented returns the group of the pattern's first match in a page of the
// manual, so that a test runs what the page says.
func Documented(page, pattern string) string {
	groups := regexp.MustCompile(pattern).FindSubmatch(Must(os.ReadFile(page)))
	if groups == nil {
		panic(page + " has nothing that matches " + pattern)
	}
	return string(groups[1])
}

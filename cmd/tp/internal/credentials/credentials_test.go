package credentials_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/macfly-go/tp/cmd/tp/internal/credentials"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const host = "auth.example.test"

var asMeant = map[string]string{
	`Bearer abc`:                              "Bearer abc",
	`"Bearer abc"`:                            "Bearer abc",
	`'Bearer abc'`:                            "Bearer abc",
	"`Bearer abc`":                            "Bearer abc",
	`“Bearer abc”`:                            "Bearer abc",
	`Bearer "abc"`:                            "Bearer abc",
	`Authorization: Bearer abc`:               "Bearer abc",
	`authorization:Bearer abc`:                "Bearer abc",
	`Authorization: "Bearer abc"`:             "Bearer abc",
	`-H 'Authorization: Bearer abc'`:          "Bearer abc",
	`"Authorization: Bearer abc" # it's "me"`: "Bearer abc",
	`Bearer abc  # staging`:                   "Bearer abc",
	"Bearer\u00a0abc\u200b\t#staging":         "Bearer abc",
	`--header "Authorization: Bearer abc"`:    "Bearer abc",
	`= Bearer abc`:                            "Bearer abc",
	`Bearer a#c`:                              "Bearer a#c",
	`Bearer a'c # it's`:                       "Bearer a'c",
	`Bearer $abc`:                             "Bearer $abc",
	`abc==`:                                   "abc==",
	`user:abc`:                                "user:abc",
	`FlyV1 fm2_a, fm2_b`:                      "FlyV1 fm2_a, fm2_b",
	`Digest a="b  # c", d="e\"f" # staging`:   `Digest a="b  # c", d="e\"f"`,
}

func TestValuesAreReadAsMeant(t *testing.T) {
	for written, want := range asMeant {
		got, err := credentials.Parse("\ufeff# first\r\n\r\n  " + host + "  " + written + "\r")
		NoError(t, err)
		Equal(t, written, fmt.Sprint(got), fmt.Sprint([]credentials.Credential{{host, want}}))
	}
}

func TestLocationsAreReadAsMeant(t *testing.T) {
	for line, want := range map[string]string{
		`"https://a.test/x" "Bearer abc"`: "https://a.test/x",
		`"https://a.test Bearer abc"`:     "https://a.test",
		`a.test:8443: Bearer abc`:         "a.test:8443",
		`::1 Bearer abc`:                  "::1",
		`[::1]:80 Bearer abc`:             "[::1]:80",
	} {
		Equal(t, line, Must(credentials.Parse(line))[0], credentials.Credential{Location: want, Value: "Bearer abc"})
	}
}

func TestMistakesNameTheLineAndTheCause(t *testing.T) {
	for line, cause := range map[string]string{
		"hunter2":                          "want a location",
		"Bearer hunter2":                   "want a location",
		`"Authorization: Bearer hunter2"`:  "want a location",
		host + " # hunter2":                "want a location",
		"ftp://a.test Bearer hunter2":      "neither an http",
		host + "=Bearer hunter2":           "neither an http",
		"https://a.test/x=Bearer hunter2":  "want a location",
		host + " Bearer #hunter2":          "nothing follows the scheme",
		host + ` ""`:                       "empty",
		host + ` Bearer ""`:                "empty",
		host + ` "Bearer hunter2`:          "quote",
		host + ` 'Bearer hunter2`:          "quote",
		host + ` Bearer hunter2'`:          "quote",
		host + ` Bearer hunter2"`:          "quote",
		host + ` "Bearer hunter2",`:        "quote",
		host + ` Bearer "hunter2"x`:        "quote",
		host + " Bearer hunter2…":          "ASCII",
		host + " Bearer hunter2\x00":       "ASCII",
		host + " X-Api-Key: hunter2":       "only Authorization",
		host + " Bearer ${hunter2}":        "variable",
		host + " Bearer hunter2 // remark": "more words",
		host + " Bearer Bearer hunter2":    "more words",
		host + " Bearer hunter2;":          "ends in",
	} {
		_, err := credentials.Parse("# first\n" + line)
		Has(t, fmt.Sprint(line[:4], err), "line 2: ", cause)
		Lacks(t, fmt.Sprint(err), "hunter2")
	}
}

func FuzzCredentials(f *testing.F) {
	for written := range asMeant {
		f.Add(host + " " + written)
	}
	f.Fuzz(func(t *testing.T, text string) {
		all, _ := credentials.Parse(text)
		for _, c := range all {
			unsendable := strings.ContainsFunc(c.Value, func(r rune) bool { return r < ' ' || r > '~' })
			if unsendable || c.Location == "" || c.Value == "" || strings.ContainsAny(c.Value[:1], ` "'`) {
				t.Errorf("got %q", c)
			}
		}
	})
}

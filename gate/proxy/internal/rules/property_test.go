package rules_test

import (
	"fmt"
	"math/rand/v2"
	"net/url"
	"path"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/gate/proxy/internal/rules"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A generator makes lines and requests from few words, so that they often meet.
type generator struct{ *rand.Rand }

func (g generator) pick(from ...string) string { return from[g.IntN(len(from))] }

func (g generator) path(segments ...string) (path string) {
	for range 1 + g.IntN(3) {
		path += "/" + g.pick(segments...)
	}
	return path
}

func (g generator) line() string {
	verb := g.pick("pass", "pass", "hold", "hold", "hold", "refuse")
	line := verb + g.pick(" ", " ", " write ", " GET ", " DELETE ") + g.path("db", "db", "keys", "keys.json", "*", "k*")
	if verb == "hold" {
		line += g.pick("", fmt.Sprint(" -approver-group g", g.IntN(100))) + g.pick("", "", " -passkey", " -for 1m", " -show-part")
	}
	return line
}

// respell returns a request that some server takes for the given one.
func (g generator) respell(method, plain string) rules.Request {
	segments := strings.Split(plain[1:], "/")
	i := g.IntN(len(segments))
	s := segments[i]
	segments[i] = g.pick(s, strings.ToUpper(s), s+";a", s+".", s+"%20", "%20"+s, "/"+s, "./"+s, "a/../"+s, s+"%E2%80%8B",
		fmt.Sprintf("%%%x%s", s[0], s[1:]), fmt.Sprintf("%%25%x%s", s[0], s[1:]), url.PathEscape(string(rune(s[0])+0xfee0))+s[1:])
	path := "/" + strings.Join(segments, g.pick("/", "/", "/", "%2f", "%5C", "//")) + g.pick("", "", "/", "%3Fa", "%00")
	return request(g.pick(method, method, strings.ToLower(method), "POST?", "GET?") + " " + path)
}

func includes(all, some []macaroon.Caveat) bool {
	return !slices.ContainsFunc(some, func(c macaroon.Caveat) bool {
		return !slices.ContainsFunc(all, func(other macaroon.Caveat) bool { return reflect.DeepEqual(c, other) })
	})
}

// needsNoLess reports whether a is as strict as b, given the command's conditions.
func needsNoLess(a, b rules.Verdict, command []macaroon.Caveat) bool {
	return a.Verb == rules.Refuse || b.Verb == rules.Pass ||
		a.Verb == rules.Hold && b.Verb == rules.Hold && includes(a.Conditions(command), b.Conditions(command))
}

func TestProperties(t *testing.T) {
	g, seen := generator{rand.New(rand.NewPCG(3, 4))}, map[rules.Verb]int{}
	for range 600 {
		lines := make([]string, 1+g.IntN(6))
		for i := range lines {
			lines[i] = g.line()
		}
		text, added := strings.Join(lines, "\n"), g.line()
		g.Shuffle(len(lines), func(i, j int) { lines[i], lines[j] = lines[j], lines[i] })
		set, shuffled, longer := setOf(text), setOf(strings.Join(lines, "\n")), setOf(text+"\n"+added)
		for range 20 {
			method, path := g.pick("GET", "PUT", "DELETE"), g.path("db", "keys", "keys.json", "other")
			plain, spelled := request(method+" "+path), g.respell(method, path)
			for _, r := range []rules.Request{plain, spelled} {
				v, other := set.Match(r), shuffled.Match(r)
				if describe(v) != describe(other) || !reflect.DeepEqual(v.Conditions(command), other.Conditions(command)) {
					t.Fatalf("shuffling changes the verdict on %v:\n%s", r, text)
				}
				if len(v.Lines) > 0 && !needsNoLess(longer.Match(r), v, nil) {
					t.Fatalf("adding %q takes a condition from %v:\n%s", added, r, text)
				}
			}
			v, other := set.Match(plain), set.Match(spelled)
			allowsMore := other.Verb == rules.Hold && v.Verb == rules.Hold && (other.ShowPart && !v.ShowPart || other.Span != nil && other.Span != v.Span)
			if !needsNoLess(other, v, command) || allowsMore {
				t.Fatalf("%v is %q, and %v only %q:\n%s", plain, describe(v), spelled, describe(other), text)
			}
			seen[v.Verb]++
		}
	}
	Equal(t, "each verb is common", min(seen[rules.Pass], seen[rules.Hold], seen[rules.Refuse]) > 400, true)
}

// FuzzRules parses any file, and holds its lines against servers that read a path loosely.
func FuzzRules(f *testing.F) {
	for _, target := range []string{"/db/orders", "//db", "/DB;a/b", "/%64b", "/db%2f..%2fa", "/admin./a", `/a\..\db`, "/r/git-upload-pack"} {
		f.Add([]byte(example), target)
		f.Add([]byte(`refuse /*/orders`+"\n"+`hold /a -purpose="b c" -approver 'a@example.com'`), target)
	}
	f.Fuzz(func(t *testing.T, file []byte, target string) {
		lines, err := rules.Parse(file)
		decoded, badTarget := url.PathUnescape(target)
		if err != nil || badTarget != nil {
			return
		}
		twice, _ := url.PathUnescape(decoded)
		for _, line := range lines {
			if !strings.HasPrefix(line.Subject, "/") || line.Verb == rules.MCP {
				continue
			}
			v := rules.NewSet([]*rules.Line{line}, "", "").Match(rules.Request{Method: "PUT", Paths: []string{target}})
			for _, reading := range []string{decoded, twice, strings.ReplaceAll(decoded, `\`, "/"), strings.Split(decoded, ";")[0]} {
				covered := isCovered(line.Subject, reading)
				if reading != "" && (v.Verb == rules.Pass && !covered || line.Verb != rules.Pass && covered && v.Verb != rules.Refuse && len(v.Lines) == 0) {
					t.Errorf("a server may read %q as %q, and under %q it is %q", target, reading, line.Text, describe(v))
				}
			}
		}
	})
}

func isCovered(pattern, reading string) bool {
	pattern = strings.ToLower(path.Clean(pattern))
	for at := strings.ToLower(path.Clean("/" + reading)); at != "/"; at = path.Dir(at) {
		if Must(path.Match(pattern, at)) {
			return true
		}
	}
	return pattern == "/"
}

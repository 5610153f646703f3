package cache_test

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/cmd/tp/internal/cache"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

const site = "https://auth.example.test"

func newPath(t testing.TB) string { return filepath.Join(t.TempDir(), "cache") }

func discharge(caveats ...macaroon.Caveat) token.Token {
	key := macaroon.NewEncryptionKey()
	return Must(token.Parse(Discharge(key, Caveat(key, site), caveats...))).Tokens[0]
}

func setCookies(c *cache.Cache, from string, lines ...string) {
	c.Jar().SetCookies(Must(url.Parse(from)), (&http.Response{Header: http.Header{"Set-Cookie": lines}}).Cookies())
}

func cookies(path, to string) string {
	return fmt.Sprint(Must(cache.Open(path)).Jar().Cookies(Must(url.Parse(to))))
}

func TestVersion1Opens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) { // whose clock starts at the fixture's time
		path := newPath(t)
		c := Must(cache.Open(path))
		Check(os.WriteFile(path, Must(os.ReadFile("testdata/cache-v1.json")), 0o600))
		Equal(t, "new cookies", Must(c.Reload()), true)
		Equal(t, "discharge's location", c.Discharges()["k"].Macaroon.Location, site)
		Equal(t, "cookies", cookies(path, "https://other.example.test/a/b"), `[login="abc"]`)
		Equal(t, "cookies over http", cookies(path, "http://other.example.test/a/b"), "[]")
		refusal, _ := c.Refused([]string{"ticket"})
		Equal(t, "refusal", refusal, cache.Refusal{Status: 3, Message: "denied"})
	})
}

func TestOtherFilesAreLeftAlone(t *testing.T) {
	for text, cause := range map[string]string{
		Token():                             "not a cache",
		`{"version":1}`:                     "not a cache",
		`null`:                              "not a cache",
		`{"format":"tp-cache"}`:             "not a cache",
		`{"format":"tp-cache","version":1,`: "damaged",
		`{"format":"tp-cache","version":1,"cookies":7}`: "damaged",
		`{"cookies":7,"format":"tp-cache","version":2}`: "version 2",
	} {
		path := newPath(t)
		early := Must(cache.Open(path))
		Check(os.WriteFile(path, []byte(text), 0o600))
		_, err := cache.Open(path)
		ErrorHas(t, err, cause)
		early.Keep(discharge())
		ErrorHas(t, early.Save(t.Context()), cause)
		Equal(t, "file", string(Must(os.ReadFile(path))), text)
	}
	for path, cause := range map[string]string{t.TempDir(): "it is a folder", os.DevNull: "not a cache"} {
		_, err := cache.Open(path)
		ErrorHas(t, err, cause)
	}
}

func TestSavingKeepsALinkAndMakesTheFilePrivate(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("it needs modes and links")
	}
	path, link := newPath(t), newPath(t)
	Check(os.WriteFile(path, nil, 0o644))
	Check(os.Symlink(path, link))
	c := Must(cache.Open(link))
	c.Keep(discharge())
	NoError(t, c.Save(t.Context()))
	Equal(t, "mode", Must(os.Stat(path)).Mode(), 0o600)
	Equal(t, "discharges", len(Must(cache.Open(path)).Discharges()), 1)
	Equal(t, "files", len(Must(os.ReadDir(filepath.Dir(path)))), 1)
}

func TestDischargesServeUntilNearTheirEnd(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path, start := newPath(t), time.Now()
		c := Must(cache.Open(path))
		short := discharge(Window(0, 100*time.Second))
		for _, d := range []token.Token{short, discharge(Window(0, time.Hour)), discharge(), discharge(Window(time.Hour, 2*time.Hour))} {
			c.Keep(d)
		}
		NoError(t, c.Save(t.Context()))
		for _, step := range [][2]int{{89, 3}, {90, 2}, {3539, 2}, {3540, 1}} {
			time.Sleep(time.Until(start.Add(time.Duration(step[0]) * time.Second)))
			Equal(t, fmt.Sprint("after ", step[0]), len(Must(cache.Open(path)).Discharges()), step[1])
		}
		c.Keep(discharge())
		NoError(t, c.Save(t.Context()))
		Lacks(t, string(Must(os.ReadFile(path))), short.Text)
	})
}

func TestTheOldestEntriesGiveWay(t *testing.T) {
	path, first := newPath(t), discharge()
	c := Must(cache.Open(path))
	c.Keep(first)
	for range 500 {
		c.Keep(discharge())
	}
	NoError(t, c.Save(t.Context()))
	kept := Must(cache.Open(path)).Discharges()
	Equal(t, "discharges", len(kept), 500)
	Equal(t, "the first", kept[string(first.Macaroon.Nonce.KID)].Text, "")
}

func TestCookiesKeepTheirScopeAndExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := newPath(t)
		set := func(from string, lines ...string) {
			c := Must(cache.Open(path))
			setCookies(c, from, lines...)
			NoError(t, c.Save(t.Context()))
		}
		set(site+"/poll/SECRET?SECRET", "poll=1", "brief=1; Path=/; Max-Age=60; Secure",
			"wide=1; Path=/; Domain=example.test; Expires=Mon, 03 Jan 2000 00:00:00 GMT", "suffix=1; Path=/; Domain=test")
		set("https://evil.test/", "wide=2; Path=/; Domain=example.test")
		Lacks(t, string(Must(os.ReadFile(path))), "SECRET")
		for to, want := range map[string]string{
			site + "/poll/other": "[poll=1 brief=1 wide=1]", site: "[brief=1 wide=1]", "http://auth.example.test": "[wide=1]",
			"https://sub.auth.example.test": "[wide=1]", "https://evil.test": "[]",
		} {
			Equal(t, to, cookies(path, to), want)
		}
		time.Sleep(time.Minute)
		Equal(t, "after Max-Age", cookies(path, site+"/poll/"), "[poll=1 wide=1]")
		time.Sleep(24 * time.Hour)
		Equal(t, "after a day", cookies(path, site+"/poll/"), "[wide=1]")
		set("https://other.example.test", "wide=; Path=/; Domain=.example.test; Max-Age=0")
		Equal(t, "after deletion", cookies(path, site), "[]")
	})
}

func TestARefusalReachesOnlyThoseWhoWaited(t *testing.T) {
	path := newPath(t)
	holder, waiter := Must(cache.Open(path)), Must(cache.Open(path))
	holder.Refuse([]string{"a", "b"}, cache.Refusal{Status: 3})
	holder.Refuse(nil, cache.Refusal{Status: 3})
	NoError(t, holder.Save(t.Context()))
	Must(waiter.Reload())
	for tickets, want := range map[string]bool{"a b": true, "c b a": true, "a": false, "": false} {
		_, refused := waiter.Refused(strings.Fields(tickets))
		Equal(t, tickets, refused, want)
	}
	_, refused := Must(cache.Open(path)).Refused([]string{"a", "b"})
	Equal(t, "a later run", refused, false)
}

func TestLocksAreAllOrNothing(t *testing.T) {
	path := filepath.Join(newPath(t), "in a new folder")
	a, b, c := Must(cache.Open(path)), Must(cache.Open(path)), Must(cache.Open(path))
	for _, pair := range [][2]string{{"x", "y"}, {"y", "x"}} {
		Equal(t, "a free name, twice", Must(a.TryLock(pair[0], pair[0])), true)
		Equal(t, "with a held name", Must(b.TryLock("x", "y")), false)
		Equal(t, "the other", Must(c.TryLock(pair[1])), true)
		a.Unlock()
		c.Unlock()
	}
}

func TestParallelRunsLoseNothing(t *testing.T) {
	path := newPath(t)
	var runs sync.WaitGroup
	var inside atomic.Int32
	for i := range 8 {
		runs.Go(func() {
			c := Must(cache.Open(path))
			c.Keep(discharge())
			setCookies(c, site, fmt.Sprint("c", i, "=1"))
			Check(c.Save(t.Context()))
			for range 1000 {
				if Must(c.TryLock("x")) {
					Equal(t, "holders", inside.Add(1), 1)
					runtime.Gosched()
					inside.Add(-1)
					c.Unlock()
				}
			}
		})
	}
	runs.Wait()
	Equal(t, "discharges", len(Must(cache.Open(path)).Discharges()), 8)
	Equal(t, "cookies", strings.Count(cookies(path, site), "=1"), 8)
}

// Whatever opens can be saved, and opens again with what was added.
func FuzzCacheFile(f *testing.F) {
	f.Add(Must(os.ReadFile("testdata/cache-v1.json")))
	path, added := newPath(f), discharge()
	f.Fuzz(func(t *testing.T, data []byte) {
		Check(os.WriteFile(path, data, 0o600))
		if c, err := cache.Open(path); err == nil {
			c.Keep(added)
			NoError(t, c.Save(t.Context()))
			Equal(t, "discharge", Must(cache.Open(path)).Discharges()[string(added.Macaroon.Nonce.KID)].Text, added.Text)
		}
	})
}

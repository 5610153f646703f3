package approval_test

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/web/seal"
)

// The files are the versions of each format, sealed with a key of zeros at the start of
// testing/synctest's clock. Every later release must read them.
var zeroKey = make(macaroon.EncryptionKey, 32)

func stored(name string) string {
	return strings.TrimSpace(string(Must(os.ReadFile("testdata/" + name))))
}

func (o *office) userSecret() string { return path.Base(o.url) }

func (o *office) setNote(note string) {
	old, _, _ := o.TP.Note(o.Context(), o.userSecret())
	NoError(o, o.TP.SwapNote(o.Context(), o.userSecret(), tp.NoteChange{Old: old, New: []byte(note)}))
}

var noteBox, cookieBox = Must(seal.New("tp approval note", zeroKey)), Must(seal.New("tp approval client at "+site+"/tp", zeroKey))

func TestNoteVersion1(t *testing.T) {
	inOffice(t, "one approval of two", func(o *office) {
		o.TP.OldKeys = []macaroon.EncryptionKey{zeroKey}
		o.start(twoOnCall)
		for says, note := range map[string]string{"version 3": Must(noteBox.Seal(map[string]int{"version": 3})), "version 0": Must(noteBox.Seal(struct{}{})), "does not open": "{}"} {
			o.setNote(note)
			o.expect(o.post("dev", "ask", "REASON"), 500)
			Has(o, o.logged.String(), says)
		}
		o.setNote(stored("note-v1.txt"))
		o.expect(o.get("dev"), 200, "have been sent a notice", "Name of ops1", "REASON", "<strong>1 hour</strong>", "lapses in 1 hour", site+"/tp/user/")
		o.expect(o.post("ops1-again", "approve"), 200, "You have approved")
		o.post("ops2", "approve")
		Equal(o, "attested", o.vouched(), caveats.Vouched{ID: "dev", Email: "dev@example.com", ApprovedBy: []string{"ops1", "ops2"}})
	})
}

func (o *office) noteVersion() int {
	var n struct{ Version int }
	sealed, _, _ := o.TP.Note(o.Context(), o.userSecret())
	NoError(o, noteBox.Open(string(sealed), &n))
	return n.Version
}

func TestNoteVersion2(t *testing.T) {
	inOffice(t, "five minutes of reading, with one approval of two", func(o *office) {
		o.TP.OldKeys = []macaroon.EncryptionKey{zeroKey}
		o.start(twoOnCall)
		o.setNote(stored("note-v2.txt"))
		o.expect(o.get("ops2"), 200, "Name of ops1", "REASON", "<strong>5 minutes</strong>")
		o.post("ops2", "approve")
		o.expectGrant(5*time.Minute, readOnly)
	})
	inOffice(t, "only where a released replica would misread", func(o *office) {
		o.TP.Key = zeroKey
		o.ask(twoOnCall)
		Equal(o, "a review", o.noteVersion(), 2)
		o.startBecause("REASON", twoOnCall)
		Equal(o, "a reason before anybody asks", o.noteVersion(), 2)
		o.startBecause("REASON")
		o.post("dev", "deny", "NO")
		Equal(o, "a plain decision", o.noteVersion(), 1)

		o.start(&caveats.Review{Approvals: 3, Groups: twoOnCall.Groups})
		o.setNote(stored("note-v1.txt"))
		o.post("ops2", "approve")
		Equal(o, "a vote in version 1", o.noteVersion(), 1)
		o.post("ops3", "deny", "NO")
		Equal(o, "with a denial's reason", o.noteVersion(), 2)
	})
}

func TestHeldPressVersion1(t *testing.T) {
	inOffice(t, "a denial", func(o *office) {
		o.TP.Key = zeroKey
		const userSecret = "0123456789abcdef"
		var contents map[string]any
		NoError(o, Must(seal.New("tp approval press "+userSecret, zeroKey)).Open(stored("press-v1.txt"), &contents))

		o.ask(twoOnCall)
		name := o.post("nobody", "deny").Result().Cookies()[0].Name
		box := Must(seal.New("tp approval press "+path.Base(o.url), zeroKey))
		visit := func() string {
			return Call(o.handler, "GET", o.url, "", "Who", "ops1", "Cookie", name+"="+Must(box.Seal(contents))).Body.String()
		}
		Has(o, visit(), "Your denial did not count: you had to sign in", "NOT TODAY</textarea>")
		contents["v"] = 3
		Lacks(o, visit(), "NOT TODAY")
	})
}

// An anyLinkStore finds one flow under every link.
type anyLinkStore struct {
	tp.Store
	userSecret string
}

func (s anyLinkStore) GetByUserSecret(ctx context.Context, _ string) (*tp.StoreData, error) {
	return s.Store.GetByUserSecret(ctx, s.userSecret)
}

func TestHeldPressVersion2(t *testing.T) {
	inOffice(t, "a denial by ops1", func(o *office) {
		o.TP.Key = zeroKey
		o.ask(twoOnCall)
		o.TP.Store = anyLinkStore{o.TP.Store, o.userSecret()}
		o.url = strings.Replace(o.url, o.userSecret(), "0123456789abcdef", 1)
		visit := func(who string) string {
			return Call(o.handler, "GET", o.url, "", "Who", who, "Cookie", stored("press-v2.txt")).Body.String()
		}
		Has(o, visit("ops1"), "Your denial did not count: you had to sign in", "NOT TODAY</textarea>")
		Lacks(o, visit("ops3"), "NOT TODAY")
	})
}

func TestCookieVersion1(t *testing.T) {
	inOffice(t, "for an hour", func(o *office) {
		o.TP.OldKeys, o.Remember = []macaroon.EncryptionKey{zeroKey}, time.Hour
		cookie := stored("cookie-v1.txt")
		Equal(o, "remembered", o.isRemembered(cookie, engineers), true)

		o.RememberScope = "rules"
		Equal(o, "with a scope", o.isRemembered(stored("cookie-v1-scoped.txt"), engineers), true)
		o.RememberScope = ""

		name, value, _ := strings.Cut(cookie, "=")
		var contents map[string]any
		NoError(o, cookieBox.Open(value, &contents))
		Equal(o, "as a note", o.isRemembered(name+"="+Must(noteBox.Seal(contents))), false)
		contents["version"] = 2
		Equal(o, "version 2", o.isRemembered(name+"="+Must(cookieBox.Seal(contents))), false)
	})
}

// FuzzPage gives the page any form, and any JSON in a note and a cookie that open.
func FuzzPage(f *testing.F) {
	var note, memory json.RawMessage
	name, value, _ := strings.Cut(stored("cookie-v1.txt"), "=")
	Check(errors.Join(noteBox.Open(stored("note-v1.txt"), &note), cookieBox.Open(value, &memory)))
	f.Add(string(note), "decision=approve")
	Check(noteBox.Open(stored("note-v2.txt"), &note))
	f.Add(string(note), "decision=approve")
	f.Add(string(note), "decision=deny&reason=%3Cscript%3E")
	f.Add(string(memory), "decision=deny")
	f.Add("", "decision=ask&reason=%3Cscript%3E%1b")
	ourScript := "<script>" + string(Must(os.ReadFile("waiting.js"))) + "</script>"
	f.Fuzz(func(t *testing.T, contents, form string) {
		inOffice(t, "", func(o *office) {
			o.TP.Key, o.Remember = zeroKey, time.Hour
			o.start(twoOnCall, bySecurity)
			if json.Valid([]byte(contents)) {
				o.setNote(Must(noteBox.Seal(json.RawMessage(contents))))
				contents = Must(cookieBox.Seal(json.RawMessage(contents)))
			}
			Equal(o, "a cookie passed a review", o.isRemembered(name+"="+contents, twoOnCall), false)
			o.init(name+"="+contents, engineers)
			for _, who := range []string{"dev", "ops1", "ops2"} {
				w := Call(o.handler, "POST", o.url, form, "Who", who, "Content-Type", "application/x-www-form-urlencoded", "Origin", site)
				Lacks(o, strings.Replace(w.Body.String(), ourScript, "", 1), "<script")
			}
			for _, notice := range o.notices.All() {
				ExpectNoControl(o.T, notice.RequesterName+notice.Description)
			}
		})
	})
}

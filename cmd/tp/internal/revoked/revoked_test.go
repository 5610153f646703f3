package revoked_test

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/macfly-go/tp/cmd/tp/internal/revoked"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/internal/token"
)

const a, b = "0b9f3c1e-52d4-5a77-9c08-6e1d2f4a8b35", "c7a1e0d2-3b4f-5c6d-8e9f-0a1b2c3d4e5f"

var utf16 = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()

var good = map[string]string{
	"plain":          a + "\n" + b + "\n",
	"no last ending": a + "\r" + b,
	"comments":       "# leaked\n\n  " + a + "\t# by the job\n" + b + "#again\n" + a + "\n# " + strings.Replace(a, "0", "1", 1),
	"Windows":        Must(utf16.String(strings.ToUpper(a) + "\r\n" + b + "\r\n")),
	"joined files":   "\ufeff" + a + "\n\ufeff" + b + "\u00a0\n\x1a",
	"from inspect":   "  id           " + a + "\n      \"id\": \"" + b + "\",\n",
	"from a chat":    "“" + a + "”\n`" + b + "`",
}

func TestParse(t *testing.T) {
	for name, text := range good {
		ids, err := revoked.Parse([]byte(text))
		NoError(t, err)
		Equal(t, name, ids, map[string]bool{a: true, b: true})
	}
	for _, line := range []string{a[:35], a + "0", "0" + a, a + b, a + " " + b, a + "," + b, a + " leaked", "# leaked" + b, Token()} {
		_, err := revoked.Parse([]byte(a + "\r\n\r\n" + line + "\r\n"))
		ErrorHas(t, err, "line 3")
		Lacks(t, err.Error(), line)
	}
	for _, mixed := range []string{Must(utf16.String(a+"\r\n")) + b + "\n", a + "\n" + Must(utf16.String(b + "\r\n"))[2:]} {
		_, err := revoked.Parse([]byte(mixed))
		ErrorHas(t, err, "line 2")
	}
}

func TestListFollowsItsFile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path, header := filepath.Join(t.TempDir(), "revoked"), Token()
		id := Must(token.Parse(header)).Tokens[0].Macaroon.Nonce.UUID().String()
		NoError(t, os.WriteFile(path, nil, 0o600))
		fp := NewFirstParty()
		fp.CacheFor, fp.Revocations = time.Hour, Must(revoked.Open(path))
		expect := func(what string, change error, want string) {
			t.Helper()
			NoError(t, change)
			time.Sleep(time.Second / 2)
			Equal(t, what, VerdictOn(t, fp, header), want)
		}
		expect("empty", nil, "ok")
		expect("added", os.WriteFile(path, []byte(a+"\n"+id+"\n"), 0o600), "invalid")
		expect("lifted", os.WriteFile(path, []byte(a+"\n"+b+"\n"), 0o600), "ok")
		expect("spoilt", os.WriteFile(path, []byte("oops"), 0o600), "503 Service Unavailable")
		expect("mended", os.WriteFile(path, []byte(a), 0o600), "ok")
		expect("gone", os.Remove(path), "503 Service Unavailable")
	})
}

func TestOpenRefusesWhatItCannotFollow(t *testing.T) {
	_, err := revoked.Open(filepath.Join(t.TempDir(), "fm2_secret"))
	ErrorIs(t, err, os.ErrNotExist)
	Lacks(t, err.Error(), "fm2_secret")
	_, err = revoked.Open(t.TempDir())
	ErrorHas(t, err, "plain file")
}

func FuzzParseRevoked(f *testing.F) {
	for _, text := range good {
		f.Add([]byte(text))
	}
	shape, failure := regexp.MustCompile(`^[0-9a-f-]{36}$`), regexp.MustCompile(`^(line \d+: |the file is not)`)
	f.Fuzz(func(t *testing.T, data []byte) {
		ids, err := revoked.Parse(data)
		if err != nil {
			Equal(t, "the error says where", failure.MatchString(err.Error()), true)
			return
		}
		for id := range ids {
			Equal(t, id+" is as the guard asks for it", shape.MatchString(id), true)
		}
		Equal(t, "written again", Must(revoked.Parse([]byte(strings.Join(slices.Collect(maps.Keys(ids)), "\n")))), ids)
		if more, err := revoked.Parse(append([]byte(a+"\n"), data...)); err == nil {
			Equal(t, "nothing hides an earlier line", more[a], true)
		}
	})
}

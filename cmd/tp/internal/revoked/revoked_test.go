package revoked_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/uuid"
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
		Equal(t, name, ids, map[uuid.UUID]bool{uuid.MustParse(a): true, uuid.MustParse(b): true})
	}
	for _, line := range []string{a[:35], a + "0", strings.ReplaceAll(a, "-", ""), "x" + a + "y", "0" + a, a + b, a + " " + b, a + "," + b, a + " leaked", "# leaked" + b, Token()} {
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
			Equal(t, what, VerdictOn(t, fp, header), want)
		}
		expect("empty", nil, "ok")
		expect("added", os.WriteFile(path, []byte(a+"\n"+id+"\n"), 0o600), "invalid")
		expect("being rewritten", os.WriteFile(path, nil, 0o600), "invalid")
		expect("rewritten", os.WriteFile(path, []byte(id+"\n"), 0o600), "invalid")
		time.Sleep(time.Hour)
		expect("spoilt while listed", os.WriteFile(path, []byte(id[:9]), 0o600), "503 Service Unavailable")
		expect("lifted", os.WriteFile(path, []byte(a+"\n"+b+"\n"), 0o600), "invalid")
		time.Sleep(59 * time.Second)
		expect("another change within the minute", os.WriteFile(path, []byte(b), 0o600), "invalid")
		time.Sleep(time.Second)
		expect("a minute after it was lifted", nil, "ok")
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
	failure := regexp.MustCompile(`^(line \d+: |the file is not)`)
	f.Fuzz(func(t *testing.T, data []byte) {
		ids, err := revoked.Parse(data)
		if err != nil {
			Equal(t, "the error says where", failure.MatchString(err.Error()), true)
			return
		}
		var text []byte
		for id := range ids {
			text = fmt.Appendln(text, id)
		}
		Equal(t, "written again", Must(revoked.Parse(text)), ids)
		if more, err := revoked.Parse(append([]byte(a+"\n"), data...)); err == nil {
			Equal(t, "nothing hides an earlier line", more[uuid.MustParse(a)], true)
		}
	})
}

// BenchmarkAMillion checks an ID against a list of a million. While "Added" appends
// to it, another caller goes on, and its longest wait is reported.
func BenchmarkAMillion(b *testing.B) {
	var text []byte
	for range 1_000_000 {
		text = fmt.Appendln(text, uuid.NewString())
	}
	file := Must(os.Create(filepath.Join(b.TempDir(), "revoked")))
	defer func() { Check(file.Close()) }()
	Must(file.Write(text))
	time.Sleep(3 * time.Second) // a file that has only just changed is still compared
	list := Must(revoked.Open(file.Name()))
	b.Run("Unchanged", func(b *testing.B) {
		for b.Loop() {
			Must(list.Revoked(b.Context(), a))
		}
	})
	b.Run("Added", func(b *testing.B) {
		var longest time.Duration
		for b.Loop() {
			id, read := uuid.NewString(), make(chan bool, 1)
			Must(fmt.Fprintln(file, id))
			go func() { read <- Must(list.Revoked(b.Context(), id)) }()
			for time.Sleep(10 * time.Millisecond); len(read) == 0; time.Sleep(time.Millisecond) {
				start := time.Now()
				Must(list.Revoked(b.Context(), a))
				longest = max(longest, time.Since(start))
			}
			Equal(b, "revoked", <-read, true)
		}
		b.ReportMetric(float64(longest.Microseconds()), "µs-longest-wait")
	})
}

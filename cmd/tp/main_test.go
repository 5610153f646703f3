package main_test

import (
	"bufio"
	"context"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/tptest"
)

// TestMain also serves as the scripts' browser.
func TestMain(m *testing.M) {
	open := func() {
		url := os.Args[1]
		Check(os.WriteFile("code.txt", []byte(approval.Code(url)), 0o600))
		Check(Must(http.Get(url)).Body.Close())
	}
	testscript.Main(withProgram{m}, map[string]func(){"xdg-open": open, "open": open})
}

// program is the command, which is built once, when a test first asks for it.
var (
	programDir string
	program    = sync.OnceValue(func() string {
		path := filepath.Join(programDir, "tp")
		if runtime.GOOS == "windows" {
			path += ".exe"
		}
		Check(BuildAt(path, "cmd/tp"))
		return path
	})
)

type withProgram struct{ *testing.M }

func (m withProgram) Run() int {
	programDir = Must(os.MkdirTemp("", "tp-test-"))
	defer func() { Check(os.RemoveAll(programDir)) }()
	return m.M.Run()
}

// TestScripts runs testdata/*.txtar against the built command. The variables
// name third parties, all with the key in the file "key".
func TestScripts(t *testing.T) {
	t.Parallel()
	key := macaroon.NewEncryptionKey()
	vars := map[string]string{"TP": program(), "KEY": base64.StdEncoding.EncodeToString(key)}
	for name, behavior := range map[string]tptest.Behavior{
		"APPROVES": tptest.Approves, "REFUSES": tptest.Refuses, "WAITS": tptest.Waits, "VISIT": tptest.AsksForVisit,
	} {
		server := tptest.NewServer(behavior)
		t.Cleanup(server.Close)
		server.TP.Key, vars[name] = key, server.URL
	}
	picky := &tp.TP{Key: key}
	host(t, picky, picky.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.Header.Get("Authorization") {
		case "Bearer hunter2hunter2":
			picky.RespondDischarge(w, r)
		case "Bearer crash":
			picky.RespondError(w, r, http.StatusInternalServerError, "broken")
		default:
			picky.RespondError(w, r, http.StatusUnauthorized, "\x1b]0;title\a\u009b2Jwho are you?")
		}
	}), nil))
	vars["PICKY"] = picky.Location

	caveat, y2k := Caveat(key, vars["APPROVES"]), &macaroon.ValidityWindow{NotAfter: 946684800}
	unknown := &macaroon.UnregisteredCaveat{Type: macaroon.CavMinUserDefined, RawMsgpack: []byte("\x81\x01\x02")}
	files := map[string]string{
		"key":      vars["KEY"] + "\n",
		"root":     base64.StdEncoding.EncodeToString(SigningKey),
		"token":    Header(Token()),
		"lapsed":   Header(Token(caveat), Discharge(key, caveat, y2k)),
		"forged":   Header(Token(caveat), Must(Must(macaroon.New(caveat.Ticket, vars["APPROVES"], SigningKey)).String())),
		"confined": Header(Token(caveat), Discharge(key, caveat, auth.RequireUser(7))),
		"unknown":  Token(unknown),
		"span":     Token(Caveat(key, vars["APPROVES"], &caveats.Span{Seconds: 600})),
		"early":    Token(Window(time.Hour, 2*time.Hour)),
		"alone":    Discharge(key, caveat),
		"expired":  Token(y2k, caveat),
		"stale":    Header(Token(auth.RequireUser(7), unknown, caveat, Caveat(key, vars["WAITS"])), Discharge(key, caveat, y2k), "fo1_SECRET"),
		"hostile":  Token(auth.RequireGoogleHD("\x1b[2J\u009b\u202e\x7f"), Caveat(key, "x://\x1b[31m\u009b\ntp: forged")),
		"two":      Header(Token(), Must(Must(macaroon.New(nil, "https://other.example.test", SigningKey)).String())),
	}
	testscript.Run(t, testscript.Params{
		Dir:      "testdata",
		Deadline: time.Now().Add(5 * time.Minute),
		Setup: func(env *testscript.Env) error {
			for name, value := range vars {
				env.Setenv(name, value)
			}
			for name, text := range files {
				Check(os.WriteFile(filepath.Join(env.WorkDir, name), []byte(text), 0o600))
			}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"tp": runTP, "exits": exits, "verify": verify, "resave": resave, "contains": contains, "isjson": isJSON, "nosignature": noSignature,
		},
	})
}

// tp ARGS runs the command, which must succeed.
func runTP(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(ts.Exec(ts.Getenv("TP"), args...))
}

// exits STATUS ARGS runs the command, which must fail so, with no output.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	err := ts.Exec(ts.Getenv("TP"), args[1:]...)
	if err == nil || err.Error() != "exit status "+args[0] || ts.ReadFile("stdout") != "" {
		ts.Fatalf("got %v, want exit status %s and no output", err, args[0])
	}
}

// verify checks that standard output is one line: a header that verifies.
func verify(ts *testscript.TestScript, _ bool, _ []string) {
	header, rest, _ := strings.Cut(ts.ReadFile("stdout"), "\n")
	if rest != "" {
		ts.Fatalf("there is more than the header")
	}
	ts.Check(Verify(header))
}

// contains FILE PARTFILE checks that one file's text is within another.
func contains(ts *testscript.TestScript, _ bool, args []string) {
	if !strings.Contains(ts.ReadFile(args[0]), ts.ReadFile(args[1])) {
		ts.Fatalf("%s lacks %s", args[0], args[1])
	}
}

func isJSON(ts *testscript.TestScript, _ bool, _ []string) {
	if !json.Valid([]byte(ts.ReadFile("stdout"))) {
		ts.Fatalf("the output is not JSON")
	}
}

// nosignature FILE checks that standard output has none of its tokens' signatures.
func noSignature(ts *testscript.TestScript, _ bool, args []string) {
	for _, raw := range Must(macaroon.Parse(ts.ReadFile(args[0]))) {
		if strings.Contains(ts.ReadFile("stdout"), base64.StdEncoding.EncodeToString(Must(macaroon.Decode(raw)).Tail)) {
			ts.Fatalf("the output has a signature")
		}
	}
}

// resave FORM FROM TO writes a file again as an editor might.
func resave(ts *testscript.TestScript, _ bool, args []string) {
	text := strings.ReplaceAll(strings.TrimSpace(ts.ReadFile(args[1]))+"\n", "\n", "\r\n")
	forms := map[string]func(string) (string, error){
		"bom":      unicode.UTF8BOM.NewEncoder().String,
		"utf16":    unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String,
		"utf16be":  unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String,
		"unmarked": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewEncoder().String,
		"utf32":    utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewEncoder().String,
		"wrapped":  func(s string) (string, error) { return `"` + s[:30] + "\r\n  " + s[30:] + `"`, nil },
		"cut":      func(s string) (string, error) { return s[:40], nil },
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[2]), []byte(Must(forms[args[0]](text))), 0o600))
}

func TestPastingAtATerminal(t *testing.T) {
	if _, err := exec.LookPath("script"); err != nil || runtime.GOOS != "linux" {
		Missing(t, "util-linux's script", "bsdutils")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, "script", "-qec", `"$TP" inspect`, "/dev/null")
	cmd.Env = append(os.Environ(), "TP="+program())
	keyboard, screen := Must(cmd.StdinPipe()), bufio.NewReader(Must(cmd.StdoutPipe()))
	NoError(t, cmd.Start())
	Has(t, Must(screen.ReadString(':')), "Paste the token")
	Must(io.WriteString(keyboard, strings.Repeat(Token()+",", 40)+"\n\x04")) // a line of over 4,096 bytes
	shown := string(Must(io.ReadAll(screen)))
	NoError(t, cmd.Wait())
	Has(t, shown, "Token 40: permission")
	Lacks(t, shown, "fm2_")
}

// host serves a third party until the test ends. It sets the Location before the
// server starts, since a client in another process does not order that write.
func host(t *testing.T, third *tp.TP, routes http.Handler) {
	server := httptest.NewUnstartedServer(routes)
	third.Location = "http://" + server.Listener.Addr().String()
	server.Start()
	t.Cleanup(server.Close)
}

package browsertest_test

import (
	"encoding/base64"
	"net"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-rod/rod"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/caveats"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// A served site is tp serve, whose roster is a file.
type served struct {
	*passkeySite
	people string
}

func (s served) write(lines ...string) {
	Check(os.WriteFile(s.people, []byte(strings.Join(lines, "\r\n")), 0o600))
}

func serveCommand(t *testing.T, program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, append([]string{"serve", "-key-env", "KEY"}, args...)...)
	cmd.Env = append(os.Environ(), "KEY="+base64.StdEncoding.EncodeToString(Key), "TMPDIR="+t.TempDir())
	return cmd
}

func serveAlone(t *testing.T, browser *rod.Browser, program string, args ...string) served {
	free := Must(net.Listen("tcp", "127.0.0.1:0"))
	address := free.Addr().String()
	Check(free.Close())
	s := served{
		&passkeySite{T: t, browser: browser, location: "http://" + strings.Replace(address, "127.0.0.1", "localhost", 1), client: &http.Client{}},
		filepath.Join(t.TempDir(), "people"),
	}
	s.write()
	cmd := serveCommand(t, program, append(args, "-listen", address, "-location", s.location, "-people-file", s.people)...)
	NoError(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	Eventually(t, "it serves", func() bool {
		answer, err := http.Get(s.location + "/healthz")
		return err == nil && answer.Body.Close() == nil
	})
	return s
}

func TestServeWithPasskeys(t *testing.T) {
	chromium := startChromium(t)
	t.Chdir("..") // to the module that has the command's dependencies
	program := Build(t, "cmd/tp")
	browser := chromium.Timeout(3 * time.Minute)

	t.Run("three enrol, one asks and two approve", func(t *testing.T) {
		s := serveAlone(t, browser, program)
		asker, first, second := newKeyHolder(t, browser), newKeyHolder(t, browser), newKeyHolder(t, browser)
		s.write(asker.enrol(s.location, askerAddress), first.enrol(s.location, firstAddress)+" sre", second.enrol(s.location, secondAddress)+"\tsre # phone")
		pageURL, collect := s.start(&caveats.Presence{Passkey: true}, &caveats.Review{Approvals: 2, Groups: []string{"sre"}})
		asker.signIn(pageURL)
		asker.ask()
		for _, h := range []*keyHolder{first, second} {
			h.signIn(pageURL)
			h.press("approve")
		}
		NoError(t, collect())
		Equal(t, "touches", []int{asker.touches(), first.touches(), second.touches()}, []int{1, 1, 1})
	})

	t.Run("signing out", func(t *testing.T) {
		s, h := serveAlone(t, browser, program), newKeyHolder(t, browser)
		s.write(h.enrol(s.location, firstAddress))
		pageURL, _ := s.start()
		h.signIn(pageURL)
		find(t, h.tab, "button", "Sign out").MustClick()
		h.touch("sign-in")
		Has(t, h.on("asking"), firstAddress)
	})

	t.Run("a removed line ends a sign-in and a remembered client, beside a bad line too", func(t *testing.T) {
		s := serveAlone(t, browser, program, "-remember", "8h")
		s.client.Jar = Must(cookiejar.New(nil))
		remembered := func() bool {
			return Must(tp.NewClient(FirstParty, tp.WithHTTP(s.client)).Start(t.Context(), Token(Caveat(Key, s.location)))).Done()
		}
		h := newKeyHolder(t, browser)
		line := h.enrol(s.location, firstAddress)
		s.write(line)
		pageURL, collect := s.start()
		laterURL, _ := s.start()
		h.signIn(pageURL)
		h.press("approve")
		NoError(t, collect())

		s.write("a bad line", line)
		Equal(t, "remembered", remembered(), true)
		h.open(laterURL)
		h.on("asking")

		Check(os.Remove(s.people))
		Equal(t, "remembered with no file", remembered(), false)
		h.open(laterURL)
		h.on("failed")

		s.write("a bad line")
		Equal(t, "remembered after the removal", remembered(), false)
		h.open(laterURL)
		h.on("sign-in")
	})

	t.Run("the demo", func(t *testing.T) {
		printed := Launch(t, serveCommand(t, program, "-demo"), `(?s)open (http://localhost:\d+)/passkey.*into (\S+)\n`)
		s := served{&passkeySite{T: t, browser: browser, location: printed[0], client: &http.Client{}}, printed[1]}
		h := newKeyHolder(t, browser)
		s.write(h.enrol(s.location, askerAddress))
		pageURL, collect := s.start(&caveats.Presence{Passkey: true})
		h.open(pageURL)
		h.press(`"` + askerAddress + `"`)
		h.press("approve")
		h.touch("confirm")
		h.press("approve")
		NoError(t, collect())
	})
}

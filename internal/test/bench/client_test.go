package bench_test

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// listen starts a server on loopback, with routes that depend on its location.
func listen(b *testing.B, secure bool, p peer, onInit func(server) http.Handler) (s server, token string) {
	mux := http.NewServeMux()
	h := httptest.NewUnstartedServer(mux)
	if secure {
		if runtime.GOOS != "linux" {
			b.Skip("default clients take a test certificate only from SSL_CERT_FILE")
		}
		h.StartTLS()
		file := filepath.Join(b.TempDir(), "root.pem")
		Check(os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: h.Certificate().Raw}), 0o600))
		b.Setenv("SSL_CERT_FILE", file)
	} else {
		h.Start()
	}
	b.Cleanup(h.Close)
	s = p.server(h.URL, 1000)
	mux.Handle(tp.InitPath, onInit(s))
	mux.HandleFunc(tp.PollPathPrefix, s.HandlePollRequest)
	return s, Header(Token(Caveat(key, h.URL)))
}

// BenchmarkFetch runs each library's client against its own server.
func BenchmarkFetch(b *testing.B) {
	for _, scheme := range []string{"http", "https"} {
		b.Run(scheme, func(b *testing.B) {
			fetch := func(name string, p peer, h *http.Client) side {
				_, token := listen(b, scheme == "https", p, dischargeAtOnce)
				c := p.client(h)
				NoError(b, Verify(Must(c.FetchDischargeTokens(b.Context(), token))))
				return side{name, func(int) { Must(c.FetchDischargeTokens(b.Context(), token)) }}
			}
			takeTurns(b, turnsOf(50), fetch(ours.name, ours, nil), fetch(theirs.name, theirs, nil),
				fetch("pooled", theirs, &http.Client{Transport: &http.Transport{}}))
		})
	}
}

// BenchmarkApprovalDelay times from the start of DischargePoll, 3.5 s after init,
// until the client has its discharge.
func BenchmarkApprovalDelay(b *testing.B) {
	sideBySide(b, func(b *testing.B, p peer) {
		approved := make(chan time.Time, 1)
		_, token := listen(b, false, p, func(s server) http.Handler {
			return s.InitRequestMiddleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				secret := s.RespondPoll(w, r)
				time.AfterFunc(3500*time.Millisecond, func() {
					approved <- time.Now()
					Check(s.DischargePoll(b.Context(), secret, validity))
				})
			}))
		})
		var delays []time.Duration
		for c := p.client(nil); b.Loop(); {
			Must(c.FetchDischargeTokens(b.Context(), token))
			delays = append(delays, time.Since(<-approved))
		}
		slices.Sort(delays)
		b.ReportMetric(float64(delays[len(delays)/2]), "ns/op") // the median
	})
}

// BenchmarkHeaderSize reports the cost of each token in a header.
func BenchmarkHeaderSize(b *testing.B) {
	for _, size := range []int{10, 100, 1000} {
		run := func(name string, body func(*testing.B)) {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				body(b)
				b.ReportMetric(float64(b.Elapsed())/float64(b.N*size), "ns/op")
			})
		}
		var refused []string // so that Require verifies them all
		for range size / 2 {
			caveat := Caveat(key, location)
			refused = append(refused, Token(auth.RequireUser(1), caveat), Discharge(key, caveat))
		}
		header := Header(refused...)
		run("Require", func(b *testing.B) { require(b, header, http.StatusForbidden) })
		for _, p := range []peer{ours, theirs} {
			run("NeedsDischarge/"+p.name, func(b *testing.B) {
				for c := p.client(nil); b.Loop(); {
					Must(c.NeedsDischarge(header))
				}
			})
		}
		run("Fetch", func(b *testing.B) {
			s, _ := listen(b, false, ours, dischargeAtOnce)
			tokens := make([]string, size)
			for i := range tokens {
				tokens[i] = Token(Caveat(key, s.(*tp.TP).Location))
			}
			for c, header := ours.client(nil), Header(tokens...); b.Loop(); {
				Must(c.FetchDischargeTokens(b.Context(), header))
			}
		})
	}
}

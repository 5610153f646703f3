package main_test

import (
	"context"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// browse returns the page that a request ends on, and that page's URL.
func browse(c *http.Client, url, form string, headers ...string) (page, at string) {
	r := Must(http.NewRequest("GET", url, nil))
	if form != "" {
		r = Must(http.NewRequest("POST", url, strings.NewReader(form)))
		headers = append([]string{"Content-Type", "application/x-www-form-urlencoded", "Sec-Fetch-Site", "same-origin"}, headers...)
	}
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	resp := Must(c.Do(r))
	defer func() { Check(resp.Body.Close()) }()
	return string(Must(io.ReadAll(resp.Body))), resp.Request.URL.String()
}

func withJar() *http.Client { return &http.Client{Jar: Must(cookiejar.New(nil))} }

var sharedKey = macaroon.NewEncryptionKey()

func TestServer(t *testing.T) {
	program := Build(t, "examples/server")
	key := "TP_KEY=" + base64.StdEncoding.EncodeToString(sharedKey)
	for name, environment := range map[string]func(*testing.T) []string{
		"memory":            func(*testing.T) []string { return []string{"TP_KEY="} },
		"memory with a key": func(*testing.T) []string { return []string{key} },
		"redis":             func(t *testing.T) []string { return []string{key, "REDIS_URL=redis://" + testdb.Redis(t).Addr} },
		"postgres":          func(t *testing.T) []string { return []string{key, "DATABASE_URL=" + testdb.Postgres(t).URL()} },
	} {
		t.Run(name, func(t *testing.T) {
			store, _, _ := strings.Cut(name, " ")
			if store != "memory" {
				Long(t)
			}
			cmd := exec.Command(program, "-store", store)
			cmd.Env = append(os.Environ(), environment(t)...)
			printed := Launch(t, cmd, `(?s)TOKEN='(.*)'.*tp discharge.*" (http://127\.0\.0\.1:\d+/api)`)
			tryServer(t, printed[0], printed[1])
			if name != "memory" {
				tryNumberedUser(t, strings.TrimSuffix(printed[1], "/api"))
			}
			NoError(t, cmd.Process.Signal(os.Interrupt))
			NoError(t, cmd.Wait())
		})
	}
}

func tryNumberedUser(t *testing.T, location string) {
	url, _ := Must(tp.NewClient(FirstParty).Start(t.Context(), Token(Caveat(sharedKey, location, auth.RequireUser(2))))).UserURL("")
	person := withJar()
	_, login := browse(person, url, "")
	for _, refused := range [][]string{{location + "/login?next=" + location + "/api"}, {login, "Sec-Fetch-Site", "cross-site"}} {
		_, at := browse(person, refused[0], "user=2", refused[1:]...)
		Equal(t, "where a bad sign-in ends", at, refused[0])
	}
	page, _ := browse(person, login, "user=1")
	Has(t, page, "You cannot answer this request")
	browse(person, login, "user=2")
	page, _ = browse(person, url, "decision=approve")
	Has(t, page, "Request approved")
}

func tryServer(t *testing.T, token, api string) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	prompts, clientHTTP := 0, withJar()
	client := tp.NewClient(api, tp.WithHTTP(clientHTTP), tp.WithUserURLCallback(func(_ context.Context, url string) error {
		prompts++
		stranger, owner := withJar(), withJar()
		_, login := browse(stranger, url, "")
		page, _ := browse(stranger, login, "user=2")
		Has(t, page, "You cannot answer this request")

		page, _ = browse(owner, login, "user=1")
		Has(t, page, "demo user 1", approval.Code(url))
		page, _ = browse(owner, url, "decision=approve")
		Has(t, page, "Request approved")
		return nil
	}))
	for range 2 {
		header, err := client.FetchDischargeTokens(ctx, token)
		NoError(t, err)
		greeting, _ := browse(http.DefaultClient, api, "", "Authorization", header)
		Equal(t, "greeting", greeting, "Hello, user 1.\n")
	}
	Equal(t, "prompts for two discharges", prompts, 1)

	url, _ := Must(tp.NewClient(api).Start(ctx, token)).UserURL("")
	page, _ := browse(clientHTTP, url, "decision=approve")
	Has(t, page, "Demonstration login") // the client's cookie is not a person's
}

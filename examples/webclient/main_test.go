package main_test

import (
	"io"
	"net/http"
	"net/http/cookiejar"
	"os/exec"
	"path"
	"testing"

	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestRedirectRoundTrip(t *testing.T) {
	home := Launch(t, exec.Command(Build(t, "examples/webclient")), `Open (\S+)`)[0]
	var hops []string
	browser := &http.Client{Jar: Must(cookiejar.New(nil)), CheckRedirect: func(r *http.Request, _ []*http.Request) error {
		hops = append(hops, path.Dir(r.URL.Path))
		return nil
	}}
	resp := Must(browser.Get(home))
	Equal(t, "page", string(Must(io.ReadAll(resp.Body))), "The token is discharged: true\n")
	NoError(t, resp.Body.Close())
	Equal(t, "folders visited", hops, []string{"/visit", "/"})

	// This time the visitor stops short of the third party's page, and cancels.
	browser.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	NoError(t, Must(browser.Get(home)).Body.Close())
	NoError(t, Must(browser.Post(home+"/cancel", "", nil)).Body.Close())
	resp = Must(browser.Get(home + "/resume"))
	Has(t, string(Must(io.ReadAll(resp.Body))), "withdr")
	NoError(t, resp.Body.Close())

	resp = Must(http.Get(home + "/resume"))
	Equal(t, "status for a stranger", resp.StatusCode, 400)
	NoError(t, resp.Body.Close())
}

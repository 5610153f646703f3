package deploy_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"testing"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

const appOrigin = "https://app.example.com"

func TestCORSIsOnlyForTheApplicationAndTheProtocol(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		s := startSite(t, name)
		userURL, pollURL := s.startFlow()
		allowed := func(method, url, origin string) string {
			return s.call(t.Context(), method, url, "", "Origin", origin).header.Get("Access-Control-Allow-Origin")
		}
		for _, method := range []string{"OPTIONS", "GET", "POST"} {
			for _, url := range []string{s.location + tp.InitPath, pollURL} {
				Equal(t, "the application", allowed(method, url, appOrigin), appOrigin)
				for _, other := range []string{"", "null", "http://app.example.com", appOrigin + ".example.net", appOrigin + ":8443"} {
					Equal(t, "the origin "+other, allowed(method, url, other), "")
				}
			}
			Equal(t, "the page", allowed(method, userURL, appOrigin), "")
		}
		s.wrap(func(w http.ResponseWriter, r *http.Request, _ http.Handler) { Drop(w, r) })
		Equal(t, "the proxy's own error", allowed("GET", pollURL, appOrigin), appOrigin)
	})
}

// script is a client that starts a flow, polls, withdraws and polls again.
const script = `<!doctype html><script type="module">
const seen = [];
async function call(method, url, body) {
	const response = await fetch(url, {method, body, credentials: "include", headers: {
		"Authorization": "Bearer x", "Content-Type": "application/json", "Idempotency-Key": "k", "Prefer": "wait=0"}});
	seen.push([method, response.status, response.headers.get("Retry-After"), response.headers.has("Date")].join(" "));
	return response;
}
try {
	const poll = (await (await call("POST", %q, %q)).json()).user_interactive.poll_url;
	await call("GET", poll);
	await call("DELETE", poll);
	await call("GET", poll);
	await call("GET", poll + "x");
} catch (error) {
	seen.push(error);
}
await fetch("/report", {method: "POST", body: seen.join(", ")});
</script>`

func TestClientInABrowser(t *testing.T) {
	eachProxy(t, func(t *testing.T, name string) {
		chromium, mux, report := testdb.Program(t, "chromium", "chromium"), http.NewServeMux(), make(chan string, 1)
		app := httptest.NewServer(mux)
		t.Cleanup(app.Close)
		s := startSite(t, name, appOrigin, app.URL)
		s.wrap(func(w http.ResponseWriter, r *http.Request, routes http.Handler) {
			w.Header().Set("Retry-After", "7")
			routes.ServeHTTP(w, r)
		})
		mux.Handle("GET /{$}", Respond(200, fmt.Sprintf(script, s.location+tp.InitPath, InitBody(Caveat(Key, s.location))), "Content-Type", "text/html"))
		mux.HandleFunc("POST /report", func(_ http.ResponseWriter, r *http.Request) { report <- string(Must(io.ReadAll(r.Body))) })

		browser := exec.Command(chromium, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
			"--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
			"--ignore-certificate-errors", "--user-data-dir="+testdb.Folder(t), app.URL)
		if os.Geteuid() == 0 {
			browser.Args = append(browser.Args, "--no-sandbox")
		}
		NoError(t, browser.Start())
		defer func() { _, _ = browser.Process.Signal(os.Interrupt), browser.Wait() }()
		Eventually(t, "the browser reports", func() bool { return len(report) > 0 })
		Equal(t, "what the script saw", <-report, "POST 201 7 true, GET 202 7 true, DELETE 204 7 true, GET 200 7 true, GET 404 7 true")
	})
}

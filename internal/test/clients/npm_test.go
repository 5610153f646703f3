//go:build unix

package clients_test

import (
	"crypto/sha512"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"testing"

	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// npmrc names the gate as the only registry. It keeps npm's retries, without the 70 s between them.
const npmrc = `registry=https://%[1]s/
//%[1]s/:_authToken=${TOKEN}
cafile=${HOME}/tls.crt
update-notifier=false
audit=false
fund=false
loglevel=warn
fetch-retry-mintimeout=50
fetch-retry-maxtimeout=50
`

const npmPublish = `cd widgets; npm publish --registry "$GATE/" --userconfig "$HOME/npmrc" --globalconfig "$HOME/no-npmrc"`

// A registry has no packages, and counts those that are published whole.
type registry struct {
	t         *testing.T
	published Recorder[string]
}

func (g *registry) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != "PUT" {
		Respond(http.StatusNotFound, `{"error":"not found"}`)(w, r)
		return
	}
	var document struct {
		Versions    map[string]struct{ Dist struct{ Integrity string } }
		Attachments map[string]struct{ Data []byte } `json:"_attachments"`
	}
	Equal(g.t, "error in the document", json.NewDecoder(r.Body).Decode(&document), nil)
	Equal(g.t, "path", r.RequestURI, "/@example%2fwidgets")
	for name, tarball := range document.Attachments {
		sum := sha512.Sum512(tarball.Data)
		Equal(g.t, "the tarball's digest", "sha512-"+base64.StdEncoding.EncodeToString(sum[:]), document.Versions["1.2.3"].Dist.Integrity)
		Equal(g.t, "the tarball is too large to show", len(tarball.Data) > 32<<10, true)
		g.published.Add(name)
	}
	Respond(http.StatusCreated, `{"ok":true}`)(w, r)
}

// preparePackage writes a package of a realistic size: it holds the source of package gate.
func preparePackage(s *site, rules string) *registry {
	NoError(s.t, os.CopyFS(s.path("widgets/src"), os.DirFS("../../../gate")))
	s.write("widgets/package.json", `{"name": "@example/widgets", "version": "1.2.3", "license": "Apache-2.0"}`)
	s.write("npmrc", fmt.Sprintf(npmrc, s.gateAddress))
	s.write("rules", rules)
	g := &registry{t: s.t}
	s.startGate(g, "-rules-file rules")
	return g
}

func TestNPMPublish(t *testing.T) {
	Long(t)
	t.Parallel()
	testdb.Program(t, "npm", "npm")
	testOutcomes(t, func(s *site) command {
		g := preparePackage(s, "hold PUT / -show-part\n")
		return command{
			script: npmPublish, shows: []string{`"@example/widgets"`, `"1.2.3"`, "SHA-256"}, prints: "+ @example/widgets@1.2.3",
			runs: g.published.Count,
		}
	})
	t.Run("too large to show", func(t *testing.T) {
		s := newSite(t, longWait)
		g := preparePackage(s, "hold PUT /\n")
		Has(t, s.start(npmPublish).fails(), "413", "too large to show")
		Equal(t, "reviews and packages", len(s.reviews())+g.published.Count(), 0)
	})
}

package testkit

import (
	"net/http"
	"strings"
	"testing"
	"unicode"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/bundle"
	"github.com/superfly/macaroon/resset"

	"github.com/macfly-go/tp"
)

// Reading is an access that resset's caveats understand.
type Reading struct{ Clock }

func (Reading) GetAction() resset.Action { return resset.ActionRead }

func NewFirstParty() *tp.FirstParty {
	return &tp.FirstParty{Location: FirstParty, Verifier: bundle.WithKey(KeyID, SigningKey, map[string][]macaroon.EncryptionKey{Location: {Key}})}
}

func Guarded(fp *tp.FirstParty, next http.HandlerFunc) http.Handler {
	return fp.Require(func(*http.Request) macaroon.Access { return Reading{} })(next)
}

// VerdictOn returns "ok", "forbidden", or the error in the challenge.
func VerdictOn(t *testing.T, fp *tp.FirstParty, header string) string {
	t.Helper()
	w := Call(Guarded(fp, Respond(200, "ok")), "GET", "/", "", "Authorization", header)
	switch challenge := w.Header().Get("WWW-Authenticate"); {
	case w.Code == 200 && challenge == "":
		return w.Body.String()
	case w.Code == 403 && challenge == "":
		return "forbidden"
	case w.Code == 401 && challenge == `FlyV1 error="invalid_token"`:
		return "invalid"
	case w.Code == 401 && challenge == `FlyV1 error="discharge_required"`:
		return "discharge"
	}
	return w.Result().Status
}

func ForgedDischarge(caveat *macaroon.Caveat3P) string {
	return Must(Must(macaroon.New(caveat.Ticket, caveat.Location, macaroon.NewSigningKey())).String())
}

const (
	// Declares four billion caveats.
	HugeLengthToken = "fm2_lJPEAWvEAQDCuGh0dHBzOi8vYXBpLmV4YW1wbGUudGVzdN3////+xAEA"
	// Has an IfPresent that wraps nothing.
	EmptyWrapperToken = "fm2_lJPEAWvEAQDCuGh0dHBzOi8vYXBpLmV4YW1wbGUudGVzdJINksAAxAEA"
)

func ExpectNoControl(t *testing.T, text string) {
	t.Helper()
	if strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && unicode.IsControl(r) }) {
		t.Errorf("a control character is in %q", text)
	}
}

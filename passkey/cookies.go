package passkey

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"

	"github.com/macfly-go/tp/internal/web/signin"
)

const (
	attemptVersion = 1
	attemptBytes   = 2000 // room for six
)

// A session is the stored form of a sign-in.
type session struct {
	signin.Session
	Line string `json:"l"` // the id of a roster line
}

// An attempt is the stored form of an open prompt. Its challenge counts only together with
// this cookie, so an answer is useless in another browser, or for another goal.
type attempt struct {
	signin.Attempt
	Random string `json:"r"`
	Goal   string `json:"g"`
}

func (a attempt) challenge() string { return digest(a.Random) }
func (a attempt) ID() string        { return digest(a.challenge()) }

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}

// findAttempt returns this browser's attempt with the challenge, if it was for the goal.
func (p *Provider) findAttempt(r *http.Request, g goal, challenge string) (attempt, bool) {
	a, ok := p.cookies.Find(r, digest(challenge))
	return a, ok && a.Goal == g.digest()
}

// setCookies ends an attempt that the line's key has answered. The proof counts from the
// prompt, because a recorded answer may arrive long after the key was used.
func (p *Provider) setCookies(w http.ResponseWriter, r *http.Request, a attempt, g goal, l line) error {
	p.cookies.End(w, r, a)
	if g.task == signIn {
		if err := p.cookies.SignIn(w, r, session{p.cookies.NewSession(), l.id()}); err != nil {
			return err
		}
	}
	return p.cookies.Proofs.Set(w, g.page, l.id(), a.StartTime())
}

package main

import (
	"crypto/hkdf"
	"crypto/sha256"
	"net/http"
	"strings"
	"time"

	"github.com/gorilla/securecookie"

	"github.com/macfly-go/tp"
)

const sessionLifetime = time.Hour

// sessions are signed cookies that name a user. Their key derives from the third
// party's, so every replica accepts them.
type sessions struct {
	name   string
	secure bool
	codec  *securecookie.SecureCookie
}

func newSessions(third *tp.TP, name string) (*sessions, error) {
	key, err := deriveKey(third, "cookie "+name)
	if err != nil {
		return nil, err
	}
	codec := securecookie.New(key, nil).MaxAge(int(sessionLifetime.Seconds()))
	return &sessions{name, strings.HasPrefix(third.Location, "https:"), codec}, nil
}

func deriveKey(third *tp.TP, purpose string) ([]byte, error) {
	return hkdf.Key(sha256.New, third.Key, nil, purpose, sha256.Size)
}

func (s *sessions) begin(w http.ResponseWriter, user uint64) error {
	value, err := s.codec.Encode(s.name, user)
	if err != nil {
		return err
	}
	http.SetCookie(w, &http.Cookie{
		Name: s.name, Value: value, Path: "/", MaxAge: int(sessionLifetime.Seconds()),
		Secure: s.secure, HttpOnly: true, SameSite: http.SameSiteLaxMode,
	})
	return nil
}

func (s *sessions) user(r *http.Request) (user uint64, ok bool) {
	cookie, err := r.Cookie(s.name)
	if err != nil || s.codec.Decode(s.name, cookie.Value, &user) != nil {
		return 0, false
	}
	return user, true
}

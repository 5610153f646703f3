package tp

import (
	"net/http"

	"github.com/macfly-go/tp/internal/server/route"
)

// A UserSecretMunger puts a user secret into the URL of its page, and finds it
// there again.
type UserSecretMunger interface {
	UserSecretToURL(userSecret string) (url string)
	UserSecretFromRequest(r *http.Request) (string, error)
}

// A PrefixMunger makes a page's URL by appending the secret to itself. It is a
// path such as "/approve/", or an absolute URL.
type PrefixMunger string

// UserSecretToURL returns the prefix followed by the secret.
func (m PrefixMunger) UserSecretToURL(userSecret string) string { return string(m) + userSecret }

// UserSecretFromRequest returns what follows the prefix's path in the request's
// path. The host, and any path in front, make no difference.
func (m PrefixMunger) UserSecretFromRequest(r *http.Request) (string, error) {
	return route.SecretAfter(string(m), r)
}

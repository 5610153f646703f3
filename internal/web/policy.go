package web

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
)

// A Policy says what a page may do beyond showing itself and posting a form.
type Policy struct {
	// OwnAssets allows styles, images and fonts of the page's origin, for a user's template.
	OwnAssets bool

	// NoForms is for pages that post nothing, and so need send no Referer, nor give one
	// to where they redirect. Other pages have no form-action: browsers apply that to
	// each redirect after a POST, so it would block return_to and a sign-in.
	NoForms bool

	// Script is the text of the one inline script that may run.
	Script string
}

// Protect sets the headers of every response of such a page.
func (p Policy) Protect(h http.Header) {
	sources, referrer := "style-src 'unsafe-inline'; img-src data:; ", "same-origin" // under no-referrer, a POST's Origin is null
	if p.OwnAssets {
		sources = "style-src 'self' 'unsafe-inline'; img-src 'self' data:; font-src 'self'; "
	}
	if p.Script != "" {
		sum := sha256.Sum256([]byte(p.Script))
		sources += "script-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'; "
	}
	sources += "base-uri 'none'; "
	if p.NoForms {
		sources, referrer = sources+"form-action 'none'; ", "no-referrer"
	}
	h.Set("Content-Security-Policy", "default-src 'none'; "+sources+"frame-ancestors 'none'")
	h.Set("X-Frame-Options", "DENY")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", referrer)
}

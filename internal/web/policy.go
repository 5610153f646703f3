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

	// NoForms forbids forms and sends no Referer. Pages with forms set no form-action at all, because
	// browsers apply it to each redirect after a POST, which would block return_to and signing in.
	NoForms bool

	// Script is the text of the one inline script that may run.
	Script string
}

// Protect sets the security headers. Call it for every response.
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

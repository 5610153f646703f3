// Package web has what all our pages share: the layout, security headers, an error page and cookie
// settings.
package web

import (
	"bytes"
	_ "embed" // for the templates
	"html/template"
	"net/http"
	"strings"
)

var (
	//go:embed layout.html
	layoutHTML string
	//go:embed notice.html
	noticeHTML string

	noticePage = Parse(noticeHTML)
)

type heading struct{ Class, Icon, Title string }

// Parse returns one of our pages. Its text begins with
// {{template "open" heading CLASS ICON TITLE}} and ends with {{template "close"}}.
// layout.html has the icons.
func Parse(text string) *template.Template {
	funcs := template.FuncMap{"heading": func(class, icon, title string) heading { return heading{class, icon, title} }}
	layout := template.Must(template.New("layout").Funcs(funcs).Parse(layoutHTML))
	return template.Must(layout.New("page").Parse(text))
}

// IsAt reports whether r is for the path, allowing for a proxy that has stripped a prefix.
func IsAt(r *http.Request, path string) bool {
	return strings.HasSuffix("/"+path, "/"+strings.TrimPrefix(r.URL.Path, "/"))
}

// Write answers with a whole page or, if its template fails, with a plain 500.
func Write(w http.ResponseWriter, status int, page *template.Template, view any) error {
	var body bytes.Buffer
	if err := page.Execute(&body, view); err != nil {
		http.Error(w, "This page could not be shown.", http.StatusInternalServerError)
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // fails only if the visitor has left
	return nil
}

// A Notice is a page that says why a visitor cannot continue, and what to do.
type Notice struct {
	Status            int
	Title, Message    string
	Detail            string // the cause, which must hold no secret
	VisitorName       string // who is still signed in
	Remedy, RemedyURL string // a link that starts over
	BackURL           string // the request's page
}

// Write answers with the notice.
func (n Notice) Write(w http.ResponseWriter) {
	_ = Write(w, n.Status, noticePage, n) // our own template does not fail
}

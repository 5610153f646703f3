package main

import (
	"io"
	"net/http"
	"strconv"
	"strings"
)

const loginPage = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Demonstration login</title>
<style>body { font: 1rem/1.5 system-ui; max-width: 28rem; margin: 20vh auto; padding: 1rem } button { font: inherit; padding: .6rem 1rem }</style>
<h1>Demonstration login</h1>
<p>There is no password. The demo token is for user 1.</p>
<form method="post">
<button name="user" value="1">Sign in as user 1</button>
<button name="user" value="2">Sign in as user 2</button>
</form>
`

// login believes whatever the visitor says. Put your real login here.
func login(location string, people *sessions) http.Handler {
	return http.NewCrossOriginProtection().Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// This page's URL holds the approval page's, which is a secret.
		w.Header().Set("Referrer-Policy", "same-origin")
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Frame-Options", "DENY")
		next := r.URL.Query().Get("next")
		if !strings.HasPrefix(next, location+string(pages)) {
			http.Error(w, "Open the link that your application gave you.", http.StatusBadRequest)
			return
		}
		user, err := strconv.ParseUint(r.PostFormValue("user"), 10, 64)
		if err != nil {
			_, _ = io.WriteString(w, loginPage)
			return
		}
		if err := people.begin(w, user); err != nil {
			http.Error(w, "The login failed.", http.StatusInternalServerError)
			return
		}
		http.Redirect(w, r, next, http.StatusSeeOther)
	}))
}

package main

import (
	"flag"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/login"
)

type serveFlags struct {
	flags *flag.FlagSet

	listen, location, notifyBody     string
	certFile, certKeyFile            string
	peopleFile                       string
	key, clientSecret, store, notify *input
	oldKeyFiles, oldKeyEnvs          list
	returnTo                         list
	validFor, remember, reviewTime   time.Duration
	stopDelay, history               time.Duration
	attest, demo                     bool

	login  login.Config
	claims list
}

// providerFlags pairs the names in login's errors with the flags that set them.
var providerFlags = [][2]string{
	{"Issuer", "issuer"}, {"ClientID", "client-id"}, {"ClientSecret", "client-secret-file"}, {"ClientSecret", "client-secret-env"},
	{"Scopes", "scope"}, {"GroupsClaim", "groups-claim"}, {"Groups", "keep-group"}, {"Claims", "claim"},
	{"TrustEmail", "trust-email"}, {"TrustUnverifiedEmail", "trust-unverified-email"}, {"VerifiedClaim", "verified-claim"},
	{"NoUserInfo", "no-userinfo"}, {"Lifetime", "sign-in-for"},
}

func serve(flags *flag.FlagSet) func() (string, error) {
	f := &serveFlags{
		flags: flags, key: newInput(flags, "key"), clientSecret: newInput(flags, "client-secret"),
		store: newInput(flags, "store"), notify: newInput(flags, "notify"),
	}
	f.store.holds(flags, "the store's redis, rediss or postgres URL (default: keep flows in memory)")
	f.notify.holds(flags, "the URL of a webhook that hears of reviews")
	flags.StringVar(&f.notifyBody, "notify-body", "", "send the webhook the JSON in this `file`, with the notice for each string \"$text\"")
	flags.BoolVar(&f.demo, "demo", false, "try it on loopback, with no provider: anyone may sign in as anyone")
	flags.StringVar(&f.listen, "listen", "", "listen on this `host:port` (required)")
	flags.StringVar(&f.certFile, "tls-cert-file", "", "serve TLS with the certificate chain in this PEM `file`, which is read again when it changes")
	flags.StringVar(&f.certKeyFile, "tls-key-file", "", "the PEM `file` with that certificate's private key")
	flags.StringVar(&f.location, "location", "", "the public `URL`, as caveats name it (required)")
	flags.Var(&f.oldKeyFiles, "old-key-file", "also open what was sealed with the key in this `file` (repeatable)")
	flags.Var(&f.oldKeyEnvs, "old-key-env", "likewise, with the key in this environment `variable` (repeatable)")
	flags.DurationVar(&f.validFor, "valid-for", time.Hour, "how long a discharge lasts, unless the ticket says less")
	flags.DurationVar(&f.remember, "remember", 0, "after an approval, serve the same client at once for this `duration`, as in 8h (default: never)")
	flags.DurationVar(&f.reviewTime, "review-time", time.Hour, "how long reviewers have to answer")
	flags.DurationVar(&f.history, "history", 7*24*time.Hour, "how long the inbox, and a review's link, remember how it ended")
	flags.BoolVar(&f.attest, "attest", false, "say in each discharge who asked and who approved; the first party must know that caveat")
	flags.Var(&f.returnTo, "return-to", "let a web client at this `origin` have the browser sent back (repeatable)")
	flags.DurationVar(&f.stopDelay, "stop-delay", 2*time.Second, "on a signal, fail /healthz but go on serving for this `duration`")

	flags.StringVar(&f.peopleFile, "people-file", "", "take the passkeys in this roster `file`, alone or beside -issuer; people enrol at <location>/passkey")
	flags.StringVar(&f.login.Issuer, "issuer", "", "the OpenID Connect provider's `URL` (required, unless -people-file signs people in)")
	flags.StringVar(&f.login.ClientID, "client-id", "", "this server's `ID` at the provider, whose redirect URL is <location>/login (required with -issuer)")
	flags.Var((*list)(&f.login.Scopes), "scope", "ask the provider for this `scope` too (repeatable)")
	flags.StringVar(&f.login.GroupsClaim, "groups-claim", "groups", "the `claim` that lists a person's groups, or a path to it with dots")
	flags.Var((*list)(&f.login.Groups), "keep-group", "of a person's groups, keep only those of this `name` (repeatable)")
	flags.Var(&f.claims, "claim", "require `name=value` of each ID token; a name that is given twice takes either value (repeatable)")
	flags.BoolVar(&f.login.TrustEmail, "trust-email", false, "believe an address that comes with no email_verified")
	flags.BoolVar(&f.login.TrustUnverifiedEmail, "trust-unverified-email", false, "believe even an unverified address; whoever can set one at the provider can pass for anyone")
	flags.StringVar(&f.login.VerifiedClaim, "verified-claim", "", "read this `claim` in place of email_verified, such as xms_edov")
	flags.BoolVar(&f.login.NoUserInfo, "no-userinfo", false, "go by the ID token alone, and never ask the provider's UserInfo")
	flags.DurationVar(&f.login.Lifetime, "sign-in-for", time.Hour, "how long a sign-in lasts")
	return func() (string, error) {
		if err := f.check(); err != nil {
			return "", err
		}
		return "", f.run(interruptible())
	}
}

// check finds the mistakes that take no file and no network to find.
func (f *serveFlags) check() error {
	if err := noneEmpty(f.flags, "store-env", "store-file", "notify-env", "notify-file", "people-file", "tls-cert-file", "tls-key-file"); err != nil {
		return err
	}
	mode := f.checkProduction
	if f.demo {
		mode = f.checkDemo
	}
	if err := mode(); err != nil {
		return err
	}
	f.location = strings.TrimRight(f.location, "/")
	if location, err := origin.Parse(f.location); f.demo && err == nil && !origin.IsLoopback(location) {
		return badInput("-location must be on loopback with -demo, which lets anyone sign in as anyone")
	}
	if err := checkLocation("-location", f.location); err != nil && (f.location != "" || !f.demo) {
		return err
	}
	switch {
	case f.validFor < time.Second:
		return badInput("-valid-for must be at least 1s")
	case f.reviewTime < time.Second:
		return badInput("-review-time must be at least 1s")
	case f.history < time.Second:
		return badInput("-history must be at least 1s")
	case f.login.Lifetime < time.Second:
		return badInput("-sign-in-for must be at least 1s")
	case f.remember < 0:
		return badInput("-remember must not be negative")
	case f.stopDelay < 0:
		return badInput("-stop-delay must not be negative")
	case !f.returnTo.all(isOrigin):
		return badInput("-return-to must be an origin with no path or wildcard, such as https://app.example.com")
	}
	return oneFromStdin(append(f.keyInputs(), f.clientSecret, f.store, f.notify)...)
}

// passkeysAlone is false with any setting of a provider, so that none is dropped in silence.
func (f *serveFlags) passkeysAlone() bool {
	return f.peopleFile != "" && !f.demo &&
		!slices.ContainsFunc(providerFlags, func(pair [2]string) bool { return pair[1] != "sign-in-for" && isSet(f.flags, pair[1]) })
}

func (f *serveFlags) checkProduction() error {
	alone := f.passkeysAlone()
	missing := missingFlags(
		required{"-listen", f.listen != ""}, required{"-location", f.location != ""}, required{"-key-file (or -key-env)", f.key.given()},
		required{"-issuer", alone || f.login.Issuer != ""}, required{"-client-id", alone || f.login.ClientID != ""},
		required{"-client-secret-file (or -client-secret-env)", alone || f.clientSecret.given()},
	)
	switch {
	case missing != "" && f.peopleFile == "" && f.login.Issuer == "":
		return badInput("serve needs %s; or -people-file in place of a provider; or try it with -demo", missing)
	case missing != "":
		return badInput("serve needs %s; or try it with -demo", missing)
	}
	return f.readClaims()
}

// readClaims puts a claim with one value in Claims, and one with more in AnyClaims.
func (f *serveFlags) readClaims() error {
	f.login.Claims, f.login.AnyClaims = map[string]string{}, map[string][]string{}
	for _, claim := range slices.Compact(slices.Sorted(slices.Values(f.claims))) {
		name, value, _ := strings.Cut(claim, "=")
		if name == "" || value == "" {
			return badInput("-claim must be NAME=VALUE")
		}
		f.login.AnyClaims[name] = append(f.login.AnyClaims[name], value)
	}
	for name, values := range f.login.AnyClaims {
		if len(values) == 1 {
			f.login.Claims[name] = values[0]
			delete(f.login.AnyClaims, name)
		}
	}
	return nil
}

func (f *serveFlags) checkDemo() error {
	for _, pair := range providerFlags {
		if isSet(f.flags, pair[1]) {
			return badInput("-%s does not go with -demo, which has no provider", pair[1])
		}
	}
	if f.listen == "" {
		f.listen = "127.0.0.1:0"
		if u, err := origin.Parse(f.location); err == nil && u.Scheme == f.scheme() && origin.IsLoopback(u) {
			f.listen = net.JoinHostPort(u.Hostname(), origin.Port(u))
		}
	}
	if !isSet(f.flags, "stop-delay") {
		f.stopDelay = 0
	}
	if _, _, err := net.SplitHostPort(f.listen); err != nil || !origin.IsLoopback(&url.URL{Host: f.listen}) {
		return badInput("-listen must be a loopback HOST:PORT with -demo, which lets anyone sign in as anyone")
	}
	return nil
}

// scheme is the one that the listener speaks.
func (f *serveFlags) scheme() string {
	if f.certFile != "" {
		return "https"
	}
	return "http"
}

func isOrigin(s string) bool {
	u, err := origin.Parse(s)
	return err == nil && !strings.Contains(s, "*") && strings.EqualFold(strings.TrimSuffix(s, "/"), u.Scheme+"://"+u.Host)
}

// keyInputs returns the key, and then the old ones.
func (f *serveFlags) keyInputs() []*input {
	inputs := []*input{f.key}
	for _, file := range f.oldKeyFiles {
		inputs = append(inputs, &input{name: "old-key", file: file})
	}
	for _, env := range f.oldKeyEnvs {
		inputs = append(inputs, &input{name: "old-key", env: env})
	}
	return inputs
}

// readKeys returns the key, and then the old ones. A demo with none gets a new one.
func (f *serveFlags) readKeys() (keys [][]byte, err error) {
	for _, in := range f.keyInputs() {
		var key macaroon.EncryptionKey
		switch {
		case in.given():
			key, err = readKey(in)
		case in == f.key && f.demo:
			key = macaroon.NewEncryptionKey()
		default:
			err = badInput("-%[1]s-file or -%[1]s-env is empty", in.name)
		}
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

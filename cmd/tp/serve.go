package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/cmd/tp/internal/demo"
	"github.com/macfly-go/tp/cmd/tp/internal/flowstore"
	"github.com/macfly-go/tp/cmd/tp/internal/service"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/login"
)

const (
	pagesPath         = "/approve/"
	maxFlowsPerMinute = 30 // for each ticket, on each replica
	flushTime         = 5 * time.Second
)

// A signIn is a login.Provider, or the demo's stand-in for one.
type signIn interface {
	http.Handler
	Identify(*http.Request) (*approval.Visitor, error)
	LoginURL(pageURL string) string
	LogoutURL(pageURL string) string
}

// run serves until ctx ends.
func (f *serveFlags) run(ctx context.Context) error {
	log := newLog()
	keys, err := f.readKeys()
	if err != nil {
		return err
	}
	listener, err := listen(f.listen, f.certFile, f.certKeyFile, log)
	if err != nil {
		return err
	}
	defer func() { _ = listener.Close() }()
	var demoDir string
	if f.demo {
		if demoDir, err = os.MkdirTemp("", "tp-demo-"); err != nil {
			return err
		}
		defer func() { _ = os.RemoveAll(demoDir) }()
		if err := f.applyDemoDefaults(demoDir, listener.Addr().(*net.TCPAddr)); err != nil {
			return err
		}
	}

	storeURL, err := f.store.readLine()
	if err != nil {
		return err
	}
	store, err := flowstore.Open(ctx, storeURL, tp.PrefixMunger(f.location+pagesPath), log)
	if err != nil {
		return unusable(fmt.Errorf("%s: %w", f.store.flag(), err))
	}
	defer store.Close()
	values, err := store.OpenKV(ctx)
	if err != nil {
		log.WithError(err).Warn("running without the key-value store, so there is no inbox, and a restart may lose notices")
	}
	notify, drain, err := f.startWebhook(values, keys, log)
	if err != nil {
		return err
	}
	defer drain()

	third := &tp.TP{Location: f.location, Key: keys[0], Store: store.Flows, ReturnToOrigins: f.returnTo, Strict: true, Log: log}
	for _, old := range keys[1:] {
		third.OldKeys = append(third.OldKeys, old)
	}
	page := &approval.Page{
		TP: third, Notify: notify, Describe: approval.Describe, Caveats: approval.ValidFor(f.validFor), Attest: f.attest,
		ReviewTime: f.reviewTime, Remember: f.remember, RememberScope: f.signInRules(), MaxFlowsPerMinute: maxFlowsPerMinute,
		KV: values, History: f.history,
	}
	flows, routes, err := f.connectPeople(ctx, page, keys)
	if err != nil {
		return err
	}
	defer flushInbox(page)
	if f.demo {
		routes[demo.TablePath] = demo.Table(ctx, f.location, keys[0])
		if err := f.printTour(demoDir, keys[0]); err != nil {
			return err
		}
	}
	s := service.ThirdParty(third, flows, routes)
	s.Ping, s.StopDelay = store.Ping, f.stopDelay
	return s.Run(ctx, listener)
}

// flushInbox waits for the inbox's last writes, once the server has stopped.
func flushInbox(page *approval.Page) {
	ctx, cancel := context.WithTimeout(context.Background(), flushTime)
	defer cancel()
	if err := page.Flush(ctx); err != nil {
		page.TP.Log.WithError(err).Error("the inbox may be incomplete")
	}
}

// connectPeople tells the page who is there: by a sign-in, by passkeys, or by both. It
// returns the page's handler, and the others by their paths.
func (f *serveFlags) connectPeople(ctx context.Context, page *approval.Page, keys [][]byte) (http.Handler, map[string]http.Handler, error) {
	routes := map[string]http.Handler{}
	if f.peopleFile != "" {
		passkeys, roster, err := f.newPasskeys(keys, page.TP.Log)
		if err != nil {
			return nil, nil, err
		}
		page.Passkey, routes[passkeyPath] = passkeys, passkeys
		routes[passkeyPath+"/"] = http.RedirectHandler(f.location+passkeyPath, http.StatusSeeOther) // people type this URL
		if f.passkeysAlone() {
			page.Identify, page.LoginURL, page.LogoutURL = passkeys.Identify, passkeys.LoginURL, passkeys.LogoutURL
			return roster.handler(page), routes, nil
		}
	}
	people, err := f.newSignIn(ctx, keys)
	if err != nil {
		return nil, nil, err
	}
	page.Identify, page.LoginURL, page.LogoutURL = people.Identify, people.LoginURL, people.LogoutURL
	routes[service.LoginPath] = people
	if provider, ok := people.(*login.Provider); ok {
		page.Fresh = provider
	}
	return page.Handler(), routes, nil
}

// unusable gives err the exit status for a wrong setting, unless a server is only unreachable.
func unusable(err error) error {
	if errors.As(err, new(net.Error)) || errors.Is(err, context.Canceled) {
		return err
	}
	return badInput("%w", err)
}

// signInRules has the settings whose change ends every sign-in. A demo has no issuer.
// Remembered clients' cookies are sealed with it, so a later setting shows only if it is set.
func (f *serveFlags) signInRules() string {
	c := f.login
	rules := fmt.Sprintf("%q %q %q %q %q %t", c.Issuer, c.ClientID, c.GroupsClaim, slices.Sorted(slices.Values(c.Groups)), c.Claims, c.TrustEmail)
	if len(c.AnyClaims) > 0 || c.VerifiedClaim != "" || c.TrustUnverifiedEmail || c.NoUserInfo {
		rules += fmt.Sprintf(" %q %q %t %t", c.AnyClaims, c.VerifiedClaim, c.TrustUnverifiedEmail, c.NoUserInfo)
	}
	return rules
}

func (f *serveFlags) newSignIn(ctx context.Context, keys [][]byte) (people signIn, err error) {
	config := f.login
	config.RedirectURL, config.Keys = f.location+service.LoginPath, keys
	if f.demo {
		return demo.NewSignIn(config.RedirectURL, keys...)
	}
	if config.ClientSecret, err = f.clientSecret.readLine(); err != nil {
		return nil, err
	}
	if people, err = login.New(ctx, config); err != nil {
		names := []string{"login: ", "", "Config.RedirectURL", "-location", "Config.ClientSecret", f.clientSecret.flag()}
		for _, pair := range providerFlags {
			names = append(names, "Config."+pair[0], "-"+pair[1])
		}
		return nil, exitError{exitStatus(unusable(err)), errors.New(strings.NewReplacer(names...).Replace(err.Error()))}
	}
	return people, nil
}

// applyDemoDefaults chooses the location and the roster, where they were not given. Passkeys
// need localhost, but caveats may name the address of whoever gave -listen.
func (f *serveFlags) applyDemoDefaults(dir string, bound *net.TCPAddr) error {
	switch {
	case f.location != "":
	case isSet(f.flags, "listen") && f.peopleFile == "":
		f.location = f.scheme() + "://" + bound.String()
	default:
		f.location = fmt.Sprint(f.scheme(), "://localhost:", bound.Port)
	}
	if location, _ := origin.Parse(f.location); f.peopleFile != "" || origin.Host(location) != "localhost" {
		return nil
	}
	f.peopleFile = filepath.Join(dir, "people")
	return os.WriteFile(f.peopleFile, nil, 0o600)
}

// printTour writes the key to dir only if it is nowhere that the commands could read it.
func (f *serveFlags) printTour(dir string, key []byte) (err error) {
	where := f.key.env
	switch {
	case f.key.fromStdin():
		where = filepath.Join(dir, "shared.key")
		err = os.WriteFile(where, []byte(formatKey(key)), 0o600)
	case f.key.file != "":
		where, err = filepath.Abs(f.key.file)
	}
	if err == nil {
		_, err = fmt.Print(demo.Tour(f.location, dir, f.key.flag(), where), demo.PasskeyTour(f.location+passkeyPath, f.peopleFile))
	}
	return err
}

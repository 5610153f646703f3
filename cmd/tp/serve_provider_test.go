//go:build unix

package main_test

import (
	"fmt"
	"maps"
	"net"
	"net/http"
	"syscall"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testdb"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestSettingsThatProvidersNeed(t *testing.T) {
	t.Parallel()
	type object = testidp.Object
	for name, c := range map[string]struct {
		flags         []string
		good, refused object
	}{
		"an unverified address": {[]string{"-trust-unverified-email"}, object{"email_verified": false}, object{"email": reviewer}},
		"another claim":         {[]string{"-verified-claim", "xms_edov"}, object{"xms_edov": "1"}, object{}},
		"a path":                {[]string{"-groups-claim", "realm_access.roles"}, object{"realm_access": object{"roles": []string{"sre"}}}, object{}},
		"no UserInfo":           {[]string{"-no-userinfo"}, object{}, object{"groups": nil}},
		"either value": {
			[]string{"-claim", "hd=b", "-claim", "amr=mfa", "-claim", "hd=a"},
			object{"hd": "b", "amr": []string{"pwd", "mfa"}}, object{"hd": "c", "amr": "mfa"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			address := testdb.FreeAddress()
			s := newSite(t, "http://"+address)
			s.start(address, c.flags...).await(`"serving"`)
			ticket := Caveat(Key, s.location, &caveats.User{Emails: []string{requester}}, &caveats.Group{Names: []string{"sre"}})
			page, _ := Must(tp.NewClient(FirstParty).Start(t.Context(), Token(ticket))).UserURL("")
			for status, claims := range map[string]object{"200 OK": c.good, "403 Forbidden": c.refused} {
				s.idp.Misbehave(testidp.Faults{IDToken: func(o object) { maps.Copy(o, claims) }})
				_, shown := signIn(s.idp, page, testidp.Person(requester, "sre"))
				Has(t, shown, status)
			}
		})
	}
}

func TestTheProviderConfirmsPresence(t *testing.T) {
	t.Parallel()
	address := testdb.FreeAddress()
	s := newSite(t, "http://"+address)
	s.start(address).await(`"serving"`)
	client := tp.NewClient(FirstParty)
	pending := Must(client.Start(t.Context(), Token(Caveat(Key, s.location, &caveats.Presence{}))))
	page, _ := pending.UserURL("")
	v, _ := signIn(s.idp, page, testidp.Person(requester))
	s.idp.Misbehave(testidp.Faults{OmitAuthTime: true})
	Has(t, v.post("decision=approve"), "did not say when you signed in")
	s.idp.Misbehave(testidp.Faults{})
	v.open(page)
	Has(t, v.post("decision=approve"), `value="approve"`)
	Has(t, v.post("decision=approve"), "Request approved")
	NoError(t, client.Resume(t.Context(), pending))
}

func TestAProviderThatCannotWorkStopsTheServer(t *testing.T) {
	t.Parallel()
	s := newSite(t, "http://localhost")
	stops := func(want string, flags ...string) {
		server := s.start("127.0.0.1:0", flags...)
		server.ends("exit status 2")
		Has(t, server.stderr.String(), want)
	}
	stops("-verified-claim: -trust-email or -trust-unverified-email would", "-verified-claim", "xms_edov", "-trust-email")
	s.idp.Misbehave(testidp.Faults{Discovery: func(o testidp.Object) { o["id_token_signing_alg_values_supported"] = []string{"HS256"} }})
	stops("-issuer: the provider signs ID tokens only with HS256")
}

// The scope is a stored format: the text here is what the first release made of those flags.
func TestOnlyANewSettingForgetsARememberedClient(t *testing.T) {
	t.Parallel()
	address := testdb.FreeAddress()
	s := newSite(t, "http://"+address)
	earlier := &http.Server{Handler: (&approval.Page{
		TP: &tp.TP{Location: s.location, Key: Key, Store: Must(tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 10))},
		Identify: func(*http.Request) (*approval.Visitor, error) {
			return &approval.Visitor{ID: "1", Name: requester, Access: &caveats.Person{ID: "1", Email: requester}}, nil
		},
		Describe: approval.Describe, Caveats: approval.ValidFor(time.Hour), Remember: time.Hour, RememberScope: fmt.Sprintf(`%q %q "groups" [] map["hd":"a"] false`, s.idp.Issuer, testidp.ClientID),
	}).Handler()}
	listener := Must(net.Listen("tcp", address))
	go func() { _ = earlier.Serve(listener) }()
	client, v := tp.NewClient(FirstParty, tp.WithHTTP(&newVisitor().http)), newVisitor()
	pending := Must(client.Start(t.Context(), Token(Caveat(Key, s.location))))
	page, _ := pending.UserURL("")
	v.open(page)
	v.post("decision=approve")
	NoError(t, client.Resume(t.Context(), pending))
	NoError(t, earlier.Close())

	for _, c := range []struct {
		flag       string
		remembered bool
	}{
		{"-valid-for=2h", true}, {"-claim=hd=a", true},
		{"-claim=hd=b", false}, {"-verified-claim=xms_edov", false}, {"-trust-unverified-email", false}, {"-no-userinfo", false},
	} {
		server := s.start(address, "-remember", "1h", "-claim", "hd=a", c.flag)
		server.await(`"serving"`)
		Equal(t, "remembered with "+c.flag, Must(client.Start(t.Context(), Token(Caveat(Key, s.location)))).Done(), c.remembered)
		server.signal(syscall.SIGTERM)
		server.ends(success)
	}
}

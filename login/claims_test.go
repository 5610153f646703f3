package login_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/internal/test/testidp"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

// says gives the person only a subject, and these claims in each source.
func (s *scene) says(idToken, userInfo object) *scene {
	s.idp.SignInAs(object{"sub": "subject"})
	s.idp.Misbehave(faults{
		IDToken:  func(o object) { maps.Copy(o, idToken) },
		UserInfo: func(o object) { maps.Copy(o, userInfo) },
	})
	return s.start()
}

func TestAddressCountsOnlyIfVerified(t *testing.T) {
	bare := object{"email": requester}
	with := func(address string, verified any) object { return object{"email": address, "email_verified": verified} }
	for name, c := range map[string]struct {
		idToken, userInfo object
		counts, ifTrusted bool
	}{
		"true":                          {with(requester, true), nil, true, true},
		"true as a string":              {with(requester, "true"), nil, true, true},
		"false":                         {with(requester, false), nil, false, false},
		"false as a string":             {with(requester, "false"), nil, false, false},
		"something else":                {with(requester, 1), nil, false, false},
		"null":                          {with(requester, nil), nil, false, true},
		"absent":                        {bare, bare, false, true},
		"in another case":               {object{"email": requester, "Email_Verified": true}, nil, false, true},
		"only in UserInfo":              {object{"groups": "a"}, with(requester, "true"), true, true},
		"verified by UserInfo":          {object{"email": requester, "groups": "a"}, with(requester, true), true, true},
		"denied by UserInfo":            {object{"email": requester, "groups": "a"}, with(requester, false), false, false},
		"true, then false":              {with(requester, true), with(requester, false), false, false},
		"false, then true":              {with(requester, false), with(requester, true), false, false},
		"UserInfo verifies another":     {bare, with(reviewer, true), false, true},
		"the token verifies no address": {object{"email_verified": true, "groups": "a"}, bare, false, true},
		"control characters":            {with(requester+"\u202e", true), nil, false, false},
		"too long":                      {with(strings.Repeat("a", 250)+requester, true), nil, false, false},
	} {
		for trust, counts := range map[bool]bool{false: c.counts, true: c.ifTrusted} {
			run(t, fmt.Sprint(name, ", TrustEmail ", trust), func(s *scene) {
				s.config.TrustEmail = trust
				want := []string{"", `unverified account "subject"`}
				if counts {
					want = []string{requester, requester}
				}
				Equal(s, "address and name", []string{s.says(c.idToken, c.userInfo).person().Email, s.visitor().Name}, want)
				Equal(s, "the note says why not", strings.Contains(s.visitor().Note, "did not mark it as verified (email_verified)"), !counts)
			})
		}
	}
}

func TestNameCannotPassForAnAddress(t *testing.T) {
	for want, claims := range map[string]object{
		`"A Reviewer"`:                       {"name": "A Reviewer\u202e"},
		`"reviewer"`:                         {"name": reviewer, "preferred_username": "reviewer"},
		`"subject"`:                          {"name": reviewer, "preferred_username": reviewer, "email": reviewer},
		`"x\" or reviewer＠example.com"`:      {"name": `x" or reviewer＠example.com`},
		`"` + strings.Repeat("x", 64) + `…"`: {"name": strings.Repeat("x", 5000)},
	} {
		run(t, want, func(s *scene) { s.says(nil, claims).arrives(pageURL, "unverified account "+want) })
	}
}

func TestRequiredClaims(t *testing.T) {
	good := object{"hd": "example.com", "xms_edov": true, "level": 2}
	required := map[string]string{"hd": "example.com", "xms_edov": "true", "level": "2"}
	run(t, "met", func(s *scene) {
		s.config.Claims = required
		Equal(s, "ID", s.says(good, nil).person().ID, "subject")
	})
	for _, bad := range []object{
		{"hd": nil}, {"hd": ""}, {"hd": "Example.com"}, {"hd": "example.com.evil.example"}, {"hd": []string{"example.org"}},
		{"hd": []string{}}, {"hd": [][]string{{"example.com"}}}, {"hd": object{"example.com": true}},
		{"xms_edov": false}, {"level": 20},
	} {
		run(t, fmt.Sprint(bad), func(s *scene) {
			s.config.Claims = required
			idToken := maps.Clone(good)
			maps.Copy(idToken, bad)
			r := s.says(idToken, good).refused(pageURL, "cannot sign in here")
			for name := range bad {
				Has(s, r.text, name)
			}
			Equal(s, "the prompt of another try", param(s.get(r.link("again")).next(), "prompt"), "login")
		})
	}
}

func TestClaimsWithSeveralValues(t *testing.T) {
	for name, c := range map[string]struct {
		hd, amr any
		lacks   string
	}{
		"the first":       {"example.com", "mfa", ""},
		"the second":      {"example.org", []string{"pwd", "mfa"}, ""},
		"in a list":       {[]any{1, nil, "example.org"}, "mfa", ""},
		"neither":         {"example.net", "mfa", `"hd"`},
		"absent":          {nil, "mfa", `"hd"`},
		"not in the list": {"example.com", []string{"pwd"}, `"amr"`},
	} {
		run(t, name, func(s *scene) {
			s.config.Claims, s.config.AnyClaims = map[string]string{"amr": "mfa"}, map[string][]string{"hd": {"example.com", "example.org"}}
			if s.says(object{"hd": c.hd, "amr": c.amr}, object{"hd": "example.com"}); c.lacks == "" {
				Equal(s, "ID", s.person().ID, "subject")
			} else {
				s.refused(pageURL, "cannot sign in here", c.lacks)
			}
		})
	}
}

func TestTrustUnverifiedEmail(t *testing.T) {
	for name, c := range map[string]struct {
		idToken, userInfo object
		want              string
	}{
		"false":              {object{"email": requester, "email_verified": false}, nil, requester},
		"absent":             {object{"email": requester}, nil, requester},
		"in UserInfo":        {object{"groups": "a"}, object{"email": requester, "email_verified": false}, requester},
		"control characters": {object{"email": requester + "\u202e"}, nil, ""},
	} {
		run(t, name, func(s *scene) {
			s.config.TrustUnverifiedEmail = true
			Equal(s, "address", s.says(c.idToken, c.userInfo).person().Email, c.want)
			Equal(s, "the note says why not", strings.Contains(s.visitor().Note, "none that can be used"), c.want == "")
		})
	}
}

func TestVerifiedClaim(t *testing.T) {
	for value, want := range map[any]string{true: requester, "true": requester, "1": requester, 1: requester, false: "", "0": "", 2: "", nil: ""} {
		run(t, fmt.Sprintf("%#v", value), func(s *scene) {
			s.config.VerifiedClaim = "xms_edov"
			person := s.says(object{"email": requester, "xms_edov": value, "email_verified": want == "", "groups": "a"}, object{"email": requester}).person()
			Equal(s, "address and groups", append(person.Groups, person.Email), []string{"a", want})
		})
	}
	run(t, "no address", func(s *scene) {
		s.config.VerifiedClaim = "xms_edov"
		Equal(s, "person", s.says(object{"groups": "a"}, nil).person(), &caveats.Person{ID: "subject", Groups: []string{"a"}})
		Has(s, s.visitor().Note, "(xms_edov)")
	})
}

func TestNoUserInfo(t *testing.T) {
	run(t, "", func(s *scene) {
		f := endpoint(testidp.UserInfoPath, testidp.Answer(401, nil))
		f.IDToken = drop("groups")
		s.idp.Misbehave(f)
		s.start().refused(pageURL, "401", "-no-userinfo")
		s.config.NoUserInfo = true
		s.start().arrives(pageURL, requester)
	})
}

var overage = object{"_claim_names": object{"groups": "src1"}, "_claim_sources": object{"src1": object{"endpoint": issuer + "/graph"}}}

func TestGroups(t *testing.T) {
	type list = []string
	for name, c := range map[string]struct {
		idToken, userInfo object
		claim             string
		keep, want        list
	}{
		"none":               {},
		"one string":         {idToken: object{"groups": "a, b"}, want: list{"a, b"}},
		"repeats and blanks": {idToken: object{"groups": []any{"b", "", "a", nil, "b"}}, want: list{"b", "a"}},
		"only in UserInfo":   {idToken: object{"email": requester, "email_verified": true}, userInfo: object{"groups": list{"a"}}, want: list{"a"}},
		"the token's first":  {idToken: object{"groups": list{}}, userInfo: object{"groups": list{"a"}}},
		"another claim":      {idToken: object{"groups": "a", "https://example.com/roles": "b"}, claim: "https://example.com/roles", want: list{"b"}},
		"filtered":           {idToken: object{"groups": list{"A", "b", "c"}}, keep: list{"a", "b"}, want: list{"b"}},
		"filtered to fit":    {idToken: object{"groups": append(guids(2000), "a")}, keep: list{"a"}, want: list{"a"}},
		"70 GUIDs":           {idToken: object{"groups": guids(70)}, want: guids(70)},
		"200 names":          {idToken: object{"groups": teams(200)}, want: teams(200)},
		"omitted, then told": {idToken: overage, userInfo: object{"groups": "a"}, want: list{"a"}},
		"hasgroups, and has": {idToken: object{"hasgroups": true, "groups": "a"}, want: list{"a"}},
		"an object's keys":   {idToken: object{"groups": object{"b": object{"1": "example.com"}, "a": true, "c": false, "d": nil}}, want: list{"a", "b"}},
		"a path":             {idToken: object{"realm_access": object{"roles": list{"a"}}}, claim: "realm_access.roles", want: list{"a"}},
		"a path in UserInfo": {idToken: object{"x": object{}}, userInfo: object{"x": object{"y": "a"}}, claim: "x.y", want: list{"a"}},
		"dots on a path":     {idToken: object{"x": object{"tp.example.com": object{"roles": "a"}}}, claim: "x.tp.example.com.roles", want: list{"a"}},
		"a name, not a path": {idToken: object{"x.y": "a", "x": object{"y": "b"}}, claim: "x.y", want: list{"a"}},
		"a path to nowhere":  {idToken: object{"x": list{"y"}, "y": "a"}, claim: "x.y"},
		"omitted, not asked": {idToken: object{"hasgroups": true}, claim: "roles"},
	} {
		run(t, name, func(s *scene) {
			s.config.GroupsClaim, s.config.Groups = c.claim, c.keep
			Equal(s, "groups", s.says(c.idToken, c.userInfo).person().Groups, c.want)
		})
	}
	for name, c := range map[string]struct {
		idToken, userInfo object
		want              string
	}{
		"200 GUIDs":           {object{"groups": guids(200)}, nil, "do not fit in a cookie"},
		"a long text":         {object{"groups": strings.Repeat("a", 100_000)}, nil, "do not fit in a cookie"},
		"overage":             {overage, nil, "left them out"},
		"overage in UserInfo": {nil, overage, "left them out"},
		"hasgroups":           {object{"hasgroups": true}, nil, "left them out"},
		"numbers":             {object{"groups": []any{"a", 1}}, nil, "is not a string, a list"},
		"a boolean":           {object{"groups": true}, nil, "is not a string, a list"},
	} {
		run(t, name, func(s *scene) { s.says(c.idToken, c.userInfo).refused(pageURL, c.want) })
	}
	run(t, "at the limit", func(s *scene) {
		s.start()
		for n := 70; ; n++ {
			s.idp.SignInAs(testidp.Person(requester, guids(n)...))
			r := s.get(s.callback(pageURL))
			for _, line := range r.Header["Set-Cookie"] {
				if len(line) > 4096 {
					s.Fatalf("%d groups gave a cookie of %d bytes", n, len(line))
				}
			}
			if r.next() == "" {
				Has(s, r.text, "too many groups", fmt.Sprint(n, " groups"))
				Equal(s, "the earlier sign-in's groups", s.person().Groups, guids(n-1))
				s.Log(n-1, "GUIDs fit")
				return
			}
		}
	})
}

func guids(n int) (names []string) {
	r := rand.New(rand.NewPCG(1, 2))
	for range n {
		names = append(names, fmt.Sprintf("%08x-%04x-4%03x-a%03x-%012x", r.Uint32(), r.IntN(1<<16), r.IntN(1<<12), r.IntN(1<<12), r.Int64N(1<<48)))
	}
	return names
}

func teams(n int) (names []string) {
	words := strings.Fields("billing search mobile platform security payments storage support identity network design data legal sales")
	roles := strings.Fields("admins readers on-call owners")
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(len(words) * len(words) * len(roles))[:n] {
		names = append(names, words[i%len(words)]+"-"+words[i/len(words)%len(words)]+"-"+roles[i/len(words)/len(words)])
	}
	return names
}

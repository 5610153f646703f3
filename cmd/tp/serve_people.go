package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/cmd/tp/internal/service"
	"github.com/macfly-go/tp/cmd/tp/internal/watched"
	"github.com/macfly-go/tp/passkey"
)

const passkeyPath = "/passkey"

// A peopleFile is the roster of -people-file. It is checked for each use, so an edit counts at once.
type peopleFile struct {
	file       watched.File[roster]
	log        logrus.FieldLogger
	unreadable atomic.Bool
}

type roster struct {
	members []passkey.Member
	scope   string // a RememberScope that differs for each list of members
}

func parseRoster(text []byte) (roster, error) {
	members, err := passkey.ReadRoster(bytes.NewReader(text))
	return roster{members, rememberScope(members)}, err
}

func rememberScope(members []passkey.Member) string {
	return fmt.Sprintf("passkeys %x", sha256.Sum256(fmt.Appendf(nil, "%q", members)))
}

// openPeople refuses a roster with a bad line. From then on, a bad line is logged and
// the rest count: to keep the last good roster would keep removed people in.
func openPeople(path string, log logrus.FieldLogger) (*peopleFile, error) {
	p := &peopleFile{log: log}
	p.file.Path = path
	p.file.Parse = parseRoster
	_, err := p.file.Get()
	p.file.Parse = p.reread
	return p, err
}

func (p *peopleFile) reread(text []byte) (roster, error) {
	r, err := parseRoster(text)
	if err != nil {
		for cause := range strings.SplitSeq(err.Error(), "\n") {
			p.log.WithField(logrus.ErrorKey, cause).Error("part of the roster counts for nothing")
		}
	}
	p.log.WithField("keys", len(r.members)).Info("the roster has changed")
	return r, nil
}

// get returns a roster of nobody while the file cannot be read.
func (p *peopleFile) get() (roster, error) {
	r, err := p.file.Get()
	if was := p.unreadable.Swap(err != nil); err != nil && !was {
		p.log.WithError(err).Error("the roster cannot be read, so no passkey counts")
	}
	if err != nil {
		r.scope = rememberScope(nil)
	}
	return r, err
}

func (p *peopleFile) members(context.Context) ([]passkey.Member, error) {
	r, err := p.get()
	return r.members, err
}

// handler serves the page with the roster as part of its RememberScope. A remembered
// client has no sign-in that the removal of a line could end, so any change ends them all.
func (p *peopleFile) handler(page *approval.Page) http.Handler {
	current := page.Handler() // first, so that the page's copies share its inbox
	if page.Remember == 0 {
		return current
	}
	var (
		mu    sync.Mutex
		scope string
	)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		if latest, _ := p.get(); latest.scope != scope {
			scoped := *page
			scoped.RememberScope = latest.scope
			scope, current = latest.scope, scoped.Handler()
		}
		handler := current
		mu.Unlock()
		handler.ServeHTTP(w, r)
	})
}

// newPasskeys opens -people-file, and logs where people enrol.
func (f *serveFlags) newPasskeys(keys [][]byte, log logrus.FieldLogger) (*passkey.Provider, *peopleFile, error) {
	people, err := openPeople(f.peopleFile, log)
	if err != nil {
		return nil, nil, badInput("-people-file: %w", err)
	}
	url := f.location + passkeyPath
	provider, err := passkey.New(passkey.Config{URL: url, Keys: keys, Members: people.members, Lifetime: f.login.Lifetime})
	if err != nil {
		return nil, nil, badInput("%s", strings.Replace(err.Error(), "passkey: Config.URL", "-location", 1))
	}
	// This is the log's first line, which names the version.
	log.WithFields(logrus.Fields{"url": url, "roster": f.peopleFile, "version": service.Version()}).
		Info("to enrol a passkey, open this URL and add the line that it shows to the roster")
	return provider, people, nil
}

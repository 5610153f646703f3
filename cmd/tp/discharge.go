package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pkg/browser"
	"golang.org/x/net/publicsuffix"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/token"
)

var errNeedsPerson = errors.New("a third party needs a person to visit a page, and there is no terminal; pass -interactive to wait for one")

type dischargeFlags struct {
	tokens, credentials    *input
	firstParty             *string
	timeout                time.Duration
	interactive, noBrowser bool
	ignored                map[string]bool
	options                []tp.ClientOption
}

func discharge(flags *flag.FlagSet) func() (string, error) {
	f := &dischargeFlags{
		tokens: newInput(flags, "token"), credentials: newInput(flags, "credentials"),
		firstParty: firstPartyFlag(flags), ignored: map[string]bool{},
	}
	flags.DurationVar(&f.timeout, "timeout", 5*time.Minute, "give up after this `duration`")
	flags.BoolVar(&f.interactive, "interactive", false, "wait for a person even if standard error is not a terminal")
	flags.BoolVar(&f.noBrowser, "no-browser", false, "print a page's URL without opening it")
	flags.Func("ignore", "leave the third party at this `location` alone (repeatable)", func(location string) error {
		f.ignored[strings.TrimRight(location, "/")] = true
		f.options = append(f.options, tp.WithIgnoredThirdParties(location))
		return nil
	})
	flags.Func("allow", "contact only the third party at this `location` (repeatable)", func(location string) error {
		f.options = append(f.options, tp.WithAllowedThirdParties(location))
		return nil
	})
	return f.run
}

func (f *dischargeFlags) run() (string, error) {
	if f.timeout <= 0 {
		return "", badInput("-timeout must be positive")
	}
	credentials, err := f.readCredentials()
	if err != nil {
		return "", err
	}
	h, err := readHeader(f.tokens)
	if err != nil {
		return "", err
	}
	firstParty, err := h.firstParty(*f.firstParty)
	if err != nil {
		return "", err
	}
	permissions, _ := h.Classify(firstParty)
	if last := token.Longest(permissions); last.Expired(time.Now()) {
		return "", badInput("the token expired at %s, so no discharge can help", formatTime(last.NotAfter))
	}

	ctx, cancel := context.WithTimeout(context.Background(), f.timeout)
	defer cancel()
	jar, err := cookiejar.New(&cookiejar.Options{PublicSuffixList: publicsuffix.List})
	if err != nil {
		return "", err
	}
	browser.Stdout, browser.Stderr = nil, nil // the null device: standard output is for the header
	options := append(f.options, tp.WithHTTP(&http.Client{Jar: jar}))
	client := tp.NewClient(firstParty, append(options, credentials...)...)

	f.announce(h, permissions)
	// In steps, so that nobody is prompted once any third party has said no.
	pending, err := client.Start(ctx, h.String())
	if pending == nil {
		return "", badInput("%w", err)
	}
	for err == nil && !pending.Done() {
		if url, ok := pending.UserURL(""); ok {
			if !f.interactive && !isTerminal(os.Stderr) {
				return "", exitError{exitNeedsPerson, errNeedsPerson}
			}
			f.prompt(url)
		}
		err = client.Resume(ctx, pending)
	}
	switch {
	case err == nil:
		return pending.Header() + "\n", nil
	case hasRefusal(err):
		return "", exitError{exitRefused, err}
	case ctx.Err() != nil:
		return "", exitError{exitTimeout, fmt.Errorf("timed out after %v\n%w", f.timeout, err)}
	default:
		return "", err
	}
}

// hasRefusal reports whether any third party said no, rather than failed.
func hasRefusal(err error) bool {
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		return slices.ContainsFunc(joined.Unwrap(), hasRefusal)
	}
	refusal, ok := errors.AsType[*tp.Error](err)
	failures := []int{http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusRequestTimeout}
	return ok && refusal.StatusCode < http.StatusInternalServerError && !slices.Contains(failures, refusal.StatusCode)
}

// notALocation matches the start of a line that has a header and nothing before it.
var notALocation = regexp.MustCompile(`(?i)^(authorization:?|bearer|basic|flyv1)$`)

// readCredentials reads lines of a location, a space and an Authorization value.
func (f *dischargeFlags) readCredentials() (options []tp.ClientOption, err error) {
	if !f.credentials.given() {
		return nil, nil
	}
	if err := apart(f.tokens, f.credentials); err != nil {
		return nil, err
	}
	text, err := f.credentials.read()
	if err != nil {
		return nil, err
	}
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "", "\u200b", "").Replace(text)
	for i, line := range strings.Split(text, "\n") {
		switch fields := strings.Fields(line); {
		case len(fields) == 0 || strings.HasPrefix(fields[0], "#"):
		case len(fields) == 1 || notALocation.MatchString(fields[0]):
			return nil, badInput("credentials, line %d: want a location, a space and an Authorization value, all on one line", i+1)
		default:
			options = append(options, tp.WithAuthentication(fields[0], strings.Join(fields[1:], " ")))
		}
	}
	return options, nil
}

// announce names each third party that is about to be asked.
func (f *dischargeFlags) announce(h *header, permissions []token.Token) {
	said := map[string]bool{}
	for _, t := range permissions {
		for _, caveat := range t.ThirdParties {
			location := strings.TrimRight(caveat.Location, "/")
			if !said[location] && !f.ignored[location] && h.dischargeState(caveat) != statePresent {
				said[location] = true
				say("Waiting for a discharge from %s (up to %v).", caveat.Location, f.timeout)
			}
		}
	}
}

func (f *dischargeFlags) prompt(url string) {
	say("To continue, open %s", url)
	say("If the page shows a code, check that it is %s.", approval.Code(url))
	if !f.noBrowser {
		// Some openers last as long as the browser. If it fails, the URL is there to copy.
		go func() { _ = browser.OpenURL(url) }()
	}
}

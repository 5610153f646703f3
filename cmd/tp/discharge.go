package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"os"
	"strings"
	"time"

	"github.com/pkg/browser"
	"golang.org/x/net/publicsuffix"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/internal/token"
)

var errNeedsPerson = errors.New("it needs a person to visit a page, and there is no terminal; pass -interactive to wait for one")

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
	prompt := f.prompt
	if !f.interactive && !isTerminal(os.Stderr) {
		prompt = func(context.Context, string) error {
			cancel() // so that no other third party is waited for either
			return errNeedsPerson
		}
	}
	options := append(f.options, tp.WithHTTP(&http.Client{Jar: jar}), tp.WithUserURLCallback(prompt))
	client := tp.NewClient(firstParty, append(options, credentials...)...)
	// An empty header needs no request, and so shows only the options' mistakes.
	if _, err := client.FetchDischargeTokens(ctx, ""); err != nil {
		return "", badInput("%w", err)
	}

	f.announce(h, permissions)
	completed, err := client.FetchDischargeTokens(ctx, h.String())
	if err != nil {
		return "", f.classify(ctx, err)
	}
	return completed + "\n", nil
}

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
		case len(fields) == 1:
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

func (f *dischargeFlags) prompt(_ context.Context, url string) error {
	say("To continue, open %s", url)
	say("If the page shows a code, check that it is %s.", approval.Code(url))
	if !f.noBrowser {
		// Some openers last as long as the browser. If it fails, the URL is there to copy.
		go func() { _ = browser.OpenURL(url) }()
	}
	return nil
}

func (f *dischargeFlags) classify(ctx context.Context, err error) error {
	refusal, refused := errors.AsType[*tp.Error](err)
	switch {
	case errors.Is(err, errNeedsPerson):
		return exitError{exitNeedsPerson, err}
	case refused && refusal.StatusCode < http.StatusInternalServerError:
		return exitError{exitRefused, err}
	case ctx.Err() != nil:
		return exitError{exitTimeout, fmt.Errorf("timed out after %v\n%w", f.timeout, err)}
	default:
		return err
	}
}

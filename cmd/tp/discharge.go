package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net/http"
	"os"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/cmd/tp/internal/cache"
	"github.com/macfly-go/tp/cmd/tp/internal/credentials"
	"github.com/macfly-go/tp/internal/token"
	"github.com/macfly-go/tp/internal/wire"
)

const unattendedTimeout = 5 * time.Minute

type dischargeFlags struct {
	tokens, credentials    *input
	firstParty             *string
	cache, reason          string
	timeout                time.Duration // zero for none
	interactive, noBrowser bool
	ignored                list
	options                []tp.ClientOption
}

func discharge(flags *flag.FlagSet) func() (string, error) {
	f := &dischargeFlags{
		tokens: newInput(flags, "token"), credentials: newInput(flags, "credentials"),
		firstParty: firstPartyFlag(flags),
	}
	flags.StringVar(&f.cache, "cache", "", "keep discharges and cookies in this `file` between runs")
	flags.StringVar(&f.reason, "reason", "", "`text` for reviewers, that says why you ask")
	flags.DurationVar(&f.timeout, "timeout", 0, "give up after this `duration` (default: 5m, or no limit at a terminal)")
	flags.BoolVar(&f.interactive, "interactive", false, "wait for a person even if standard error is not a terminal, or CI is set")
	flags.BoolVar(&f.noBrowser, "no-browser", false, "print a page's URL without opening it")
	flags.Var(&f.ignored, "ignore", "leave the third party at this `location` alone (repeatable)")
	flags.Func("allow", "contact only the third party at this `location` (repeatable)", func(location string) error {
		f.options = append(f.options, tp.WithAllowedThirdParties(location))
		return nil
	})
	return func() (string, error) {
		switch _, tooLong := wire.Reason(f.reason); {
		case tooLong != nil:
			return "", badInput("-reason: %w", tooLong)
		case isSet(flags, "timeout") && f.timeout <= 0:
			return "", badInput("-timeout must be positive")
		case f.cache == "-", f.cache == "" && isSet(flags, "cache"):
			return "", badInput("-cache must name a file")
		case f.tokens.fromStdin() && isTerminal(os.Stdin) && inCI() && !f.interactive:
			return "", badInput("CI is set, so nobody is there to paste the token: use -token-file or -token-env")
		}
		return f.run()
	}
}

func (f *dischargeFlags) run() (string, error) {
	job, err := f.prepare()
	if err != nil {
		return "", err
	}
	ctx := tp.ContextWithReason(interruptible(), f.reason)
	if isTerminal(os.Stderr) && !inCI() {
		f.interactive = true
		defer showClock()()
	} else if f.timeout == 0 {
		f.timeout = unattendedTimeout
	}
	if f.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.timeout)
		defer cancel()
	}

	err = job.complete(ctx)
	_, hasExitStatus := errors.AsType[exitError](err)
	switch {
	case errors.As(context.Cause(ctx), new(interruption)):
		return "", context.Cause(ctx)
	case err == nil:
		return job.header.String() + "\n", nil
	case ctx.Err() != nil && !hasExitStatus:
		return "", exitError{exitTimeout, fmt.Errorf("timed out after %v; -timeout sets how long to wait\n%w", f.timeout, err)}
	default:
		return "", err
	}
}

// prepare reads the inputs.
func (f *dischargeFlags) prepare() (*dischargeRun, error) {
	options, err := f.readCredentials()
	if err != nil {
		return nil, err
	}
	h, err := readHeader(f.tokens)
	if err != nil {
		return nil, err
	}
	firstParty, err := h.firstParty(*f.firstParty)
	if err != nil {
		return nil, err
	}
	permissions, _ := h.Classify(firstParty)
	if last := token.Longest(permissions); last.Expired(time.Now()) {
		return nil, badInput("the token expired at %s, so no discharge can help", formatTime(last.NotAfter))
	}
	kept, err := cache.Open(f.cache)
	if err != nil {
		return nil, badCache(err)
	}
	options = append(options, tp.WithHTTP(&http.Client{Jar: kept.Jar()}), tp.WithIgnoredThirdParties(f.ignored...), tp.WithReviewURLCallback(func(_ context.Context, link string) {
		say("Reviewers can answer at %s", link)
	}))
	client := tp.NewClient(firstParty, append(options, f.options...)...)
	return &dischargeRun{flags: f, client: client, cache: kept, firstParty: firstParty, header: h.Header}, nil
}

func (f *dischargeFlags) readCredentials() (options []tp.ClientOption, err error) {
	if !f.credentials.given() {
		return nil, nil
	}
	if err := notBothFromStdin(f.tokens, f.credentials); err != nil {
		return nil, err
	}
	text, err := f.credentials.read()
	if err != nil {
		return nil, err
	}
	all, err := credentials.Parse(text)
	if err != nil {
		return nil, badInput("credentials, %w", err)
	}
	if len(all) == 0 {
		say("tp: %s holds no credentials, so none are sent", f.credentials.flag())
	}
	for _, c := range all {
		options = append(options, tp.WithAuthentication(c.Location, c.Value))
	}
	return options, nil
}

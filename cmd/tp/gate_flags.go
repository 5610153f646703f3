package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/proxy"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/pin"
)

type gateFlags struct {
	flags *flag.FlagSet

	// Most flags are fields of these two.
	gate  gate.Gate
	proxy proxy.Proxy

	ruleLines                                                     []string
	listen, rulesFile, revokedFile, caFile, certFile, certKeyFile string
	key, sharedKey, upstreamAuth, store                           *input
	oldKeys, oldSharedKeys                                        *inputs
	policy                                                        *conditions
	stopDelay                                                     time.Duration
}

func serveGate(flags *flag.FlagSet) func() (string, error) {
	f := &gateFlags{
		flags: flags, policy: newConditions(flags), key: newInput(flags, "key"), sharedKey: newInput(flags, "shared-key"),
		upstreamAuth: newInput(flags, "upstream-auth"), store: newInput(flags, "store"),
		oldKeys:       newInputs(flags, "old-key", "an earlier key, whose tokens still count"),
		oldSharedKeys: newInputs(flags, "old-shared-key", "an earlier key of the third party, whose approvals still count"),
	}
	f.key.holds(flags, `the key that callers' tokens were made with by "tp mint" (required)`)
	f.sharedKey.holds(flags, "the third party's key (required)")
	f.upstreamAuth.holds(flags, `the upstream's credential: the header's whole value, as in "Bearer ..."`)
	flags.Lookup("upstream-auth-file").Usage += "; it is read again when it changes"
	f.store.holds(flags, "the redis, rediss or postgres URL where replicas keep used approvals and waiting requests (default: in memory)")
	flags.Lookup("user").Usage = "with approvers, the caller must have this `address`; with none, its owner confirms alone, even their own call (repeatable)"
	flags.Lookup("group").Usage = "the -user who confirms must be in the group of this `name` (repeatable)"
	flags.StringVar(&f.listen, "listen", "", "listen on this `host:port` (required)")
	flags.StringVar(&f.certFile, "tls-cert-file", "", "serve TLS with the certificate chain in this PEM `file`, which is read again when it changes")
	flags.StringVar(&f.certKeyFile, "tls-key-file", "", "the PEM `file` with that certificate's private key")
	flags.DurationVar(&f.gate.Wait, "wait", 0, "keep a held request waiting for approval for this `duration`, so that any client will do (default: answer with a challenge)")
	flags.StringVar(&f.gate.Location, "location", "", "the gate's public `URL`, as callers' tokens name it (required)")
	flags.StringVar(&f.proxy.Upstream, "upstream", "", "the `URL` of the service behind the gate, or unix:/path for its socket (required)")
	flags.StringVar(&f.caFile, "upstream-ca-file", "", "trust only the authorities in this PEM `file` for an https upstream")
	flags.StringVar(&f.proxy.CredentialHeader, "upstream-auth-header", "Authorization", "send the upstream's credential in the header of this `name`")
	flags.BoolVar(&f.proxy.KeepHost, "keep-host", false, "send the caller's Host to the upstream, in place of the upstream's own")
	flags.StringVar(&f.gate.ThirdParty, "third-party", "", "the `URL` of the server where people approve (required)")
	flags.Var((*onceOnly)(&f.rulesFile), "rules-file", "read from this `file` what passes, is held or is refused, and who approves it")
	ruleFlag := func(verb, usage string) {
		flags.Func(verb, usage, func(text string) error {
			f.ruleLines = append(f.ruleLines, verb+" "+text)
			return new(proxy.Rules).Add(verb + " " + text) // for an error that names the flag
		})
	}
	ruleFlag("pass", "beside GET, HEAD and OPTIONS, let through this `[METHOD ]/path` and all below it (repeatable)")
	ruleFlag("hold", "hold this `[METHOD ]/path` and all below it, whatever passes (repeatable)")
	flags.Var((*list)(&f.gate.Headers), "header", "show, pin and forward the header of this `name` in held requests (repeatable)")
	flags.Var((*list)(&f.proxy.IgnoreHeaders), "ignore-header", "drop the header of this `name` from held requests, as it differs between tries (repeatable)")
	flags.IntVar(&f.gate.MaxShown, "max-shown", 0, fmt.Sprintf("refuse a held request that takes more `bytes` to show (default %d for one that waits, and otherwise %d)", pin.MostShownWaiting, pin.DefaultShown))
	flags.Int64Var(&f.gate.MaxBody, "max-body", 1<<20, "refuse a held request whose body has more `bytes`")
	flags.DurationVar(&f.gate.Lifetime, "lifetime", time.Hour, "reviewers must answer, and the caller use their approval, within this `duration`")
	flags.DurationVar(&f.proxy.Timeout, "upstream-timeout", 5*time.Minute, "the upstream must begin its answer within this `duration`")
	flags.StringVar(&f.revokedFile, "revoked-file", "", "refuse the tokens, discharges and approvals whose IDs are in this `file`, which is read again when it changes")
	flags.DurationVar(&f.stopDelay, "stop-delay", 2*time.Second, "on a signal, fail the health check but go on serving for this `duration`")
	return func() (string, error) {
		if err := f.check(); err != nil {
			return "", err
		}
		return "", f.run(interruptible())
	}
}

// check finds the mistakes that take no file and no network to find.
func (f *gateFlags) check() error {
	if missing := missingFlags(
		required{"-listen", f.listen != ""}, required{"-location", f.gate.Location != ""}, required{"-upstream", f.proxy.Upstream != ""},
		required{"-key-file (or -key-env)", f.key.given()}, required{"-third-party", f.gate.ThirdParty != ""},
		required{"-shared-key-file (or -shared-key-env)", f.sharedKey.given()},
		required{"-approver, -approver-group or -user, to say who approves", f.policy.reviewed() || f.policy.users != nil},
	); missing != "" {
		return badInput("gate needs %s", missing)
	}
	f.gate.ThirdParty = strings.TrimRight(f.gate.ThirdParty, "/") // as tp serve does; -location stays as tokens spell it
	var badUpstream error
	if !strings.HasPrefix(f.proxy.Upstream, "unix:/") {
		_, badUpstream = plainURL("-upstream", strings.TrimRight(f.proxy.Upstream, "/"))
	}
	mostShown := pin.MostShown
	if f.gate.Wait > 0 {
		mostShown = pin.MostShownWaiting
	}
	if err := cmp.Or(checkLocation("-location", strings.TrimRight(f.gate.Location, "/")), checkLocation("-third-party", f.gate.ThirdParty), badUpstream); err != nil {
		return err
	}
	switch {
	case origin.Alike(f.gate.Location, f.gate.ThirdParty), origin.Alike(f.gate.Location, f.proxy.Upstream):
		return badInput("-location is the gate's own URL, and must differ from -third-party and -upstream")
	case f.policy.reviewed() && f.policy.groups != nil:
		return badInput("-group would judge the caller, who is in no group; for reviewers, use -approver-group")
	case f.gate.Wait < 0:
		return badInput("-wait must not be negative")
	case isSet(f.flags, "max-shown") && (f.gate.MaxShown < 1 || f.gate.MaxShown > mostShown):
		return badInput("-max-shown must be from 1 to %d, or to %d with -wait", pin.MostShown, pin.MostShownWaiting)
	case isSet(f.flags, "upstream-auth-header") && !f.upstreamAuth.given():
		return badInput("-upstream-auth-header needs -upstream-auth-file or -upstream-auth-env")
	case f.caFile != "" && !strings.HasPrefix(strings.ToLower(f.proxy.Upstream), "https:"):
		return badInput("-upstream-ca-file needs an https -upstream")
	case f.gate.MaxBody < 1:
		return badInput("-max-body must be at least 1")
	case f.gate.Lifetime < time.Second:
		return badInput("-lifetime must be at least 1s")
	case f.proxy.Timeout <= 0:
		return badInput("-upstream-timeout must be more than zero")
	case f.stopDelay < 0:
		return badInput("-stop-delay must not be negative")
	}
	return cmp.Or(oneFromStdin(slices.Concat([]*input{f.key, f.sharedKey, f.upstreamAuth, f.store}, *f.oldKeys, *f.oldSharedKeys)...),
		noneEmpty(f.flags, "store-env", "store-file", "upstream-auth-env", "upstream-auth-file", "revoked-file",
			"rules-file", "upstream-ca-file", "upstream-auth-header", "tls-cert-file", "tls-key-file"))
}

// onceOnly is a flag whose second value would silently replace the first.
type onceOnly string

func (o *onceOnly) String() string { return string(*o) }

func (o *onceOnly) Set(value string) error {
	if *o != "" {
		return errors.New("it may be given only once")
	}
	*o = onceOnly(value)
	return nil
}

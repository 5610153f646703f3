package login

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/macfly-go/tp/internal/safetext"
)

const (
	probeTimeout = 3 * time.Second
	maxDetail    = 300 // bytes of a provider's error that are shown
)

// authStyles lists the ways to send the secret. Metadata says what the provider
// can do, but a client may be registered for just one of them.
func (i *issuer) authStyles() []oauth2.AuthStyle {
	basic := slices.Contains(i.metadata.AuthMethods, "client_secret_basic")
	post := slices.Contains(i.metadata.AuthMethods, "client_secret_post")
	switch {
	case basic == post:
		return []oauth2.AuthStyle{oauth2.AuthStyleInHeader, oauth2.AuthStyleInParams}
	case post:
		return []oauth2.AuthStyle{oauth2.AuthStyleInParams}
	default:
		return []oauth2.AuthStyle{oauth2.AuthStyleInHeader}
	}
}

// exchange trades a code for tokens, and returns the error of each try. Unlike
// x/oauth2, it tries another style only if the client was refused, and keeps the
// first error: a second try may fail just because the first spent the code.
func (i *issuer) exchange(ctx context.Context, code, verifier string) (token *oauth2.Token, errs []error) {
	for _, style := range i.authStyles() {
		config := i.oauth
		config.Endpoint.AuthStyle = style
		token, err := config.Exchange(oidc.ClientContext(ctx, i.client), code, oauth2.VerifierOption(verifier))
		if err == nil {
			return token, nil
		}
		if errs = append(errs, err); !refusesClient(err) {
			break
		}
	}
	return nil, errs
}

// refusesClient reports whether err may mean a wrong client ID or secret.
func refusesClient(err error) bool {
	answer, ok := errors.AsType[*oauth2.RetrieveError](err)
	return ok && (answer.ErrorCode == "invalid_client" || answer.Response.StatusCode == http.StatusUnauthorized)
}

// checkSecret fails only if the provider clearly refuses the client, in every auth style.
// Keycloak does that with unauthorized_client and a 401.
func (i *issuer) checkSecret(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	_, errs := i.exchange(ctx, rand.Text(), oauth2.GenerateVerifier())
	inconclusive := func(err error) bool {
		answer, ok := errors.AsType[*oauth2.RetrieveError](err)
		return !ok || !refusesClient(err) || answer.ErrorCode != "invalid_client" && answer.ErrorCode != "unauthorized_client"
	}
	if len(errs) == 0 || slices.ContainsFunc(errs, inconclusive) {
		return nil
	}
	// The cause is not wrapped: it holds the request, and so the secret.
	return fieldError("ClientSecret", fmt.Errorf("the provider refuses this client secret, or Config.ClientID: %s", i.redact(errs[0]).Error()))
}

// signIn trades the code of attempt a for what the provider says of the person.
func (i *issuer) signIn(ctx context.Context, a attempt, code string, r rules) (identity, *problem) {
	token, errs := i.exchange(ctx, code, a.Verifier)
	if token == nil {
		cause := i.redact(errs[0], code, a.Verifier)
		if refusesClient(errs[0]) {
			return identity{}, wrongSecret.because(cause)
		}
		return identity{}, noTokens.because(cause)
	}
	rawIDToken, _ := token.Extra("id_token").(string)
	redact := func(err error) error { return i.redact(err, rawIDToken, token.AccessToken) }
	idToken, err := i.verify(ctx, rawIDToken, a.nonce())
	if err != nil {
		return identity{}, badIDToken.because(redact(err))
	}
	if a.isConfirmation() {
		if failure := a.checkFresh(idToken); failure != nil {
			return identity{}, failure
		}
	}
	if err := r.checkRequired(idToken); err != nil {
		return identity{}, wrongAccount.because(err)
	}
	var userInfo claims
	if r.needsUserInfo(idToken) && i.provider.UserInfoEndpoint() != "" {
		if userInfo, err = i.userInfo(ctx, token, idToken.text("sub")); err != nil {
			return identity{}, noUserInfo.because(redact(err))
		}
	}
	who, failure := r.identity(idToken, userInfo)
	who.authTime, _ = idToken.time("auth_time")
	return who, failure
}

// verify adds the checks that go-oidc leaves to its caller.
func (i *issuer) verify(ctx context.Context, raw, nonce string) (claims, error) {
	if raw == "" {
		return nil, errors.New("the provider sent no ID token")
	}
	token, err := i.verifier.Verify(ctx, raw)
	if err != nil {
		return nil, err
	}
	var c claims
	switch err := token.Claims(&c); {
	case err != nil:
		return nil, err
	case token.Nonce != nonce:
		return nil, errors.New("its nonce is not this sign-in's")
	case c.text("sub") == "":
		return nil, errors.New("it has no subject")
	case !c.has("azp") && len(token.Audience) > 1:
		return nil, errors.New("it has several audiences, and names no authorized party (azp); have the provider send azp, or this client as the only audience")
	case c.has("azp") && c.text("azp") != i.oauth.ClientID:
		return nil, errors.New("its authorized party (azp) is not this client")
	}
	return c, nil
}

func (i *issuer) userInfo(ctx context.Context, token *oauth2.Token, subject string) (claims, error) {
	info, err := i.provider.UserInfo(oidc.ClientContext(ctx, i.client), oauth2.StaticTokenSource(token))
	if err != nil {
		return nil, err
	}
	var c claims
	if err := info.Claims(&c); err != nil {
		return nil, err
	}
	if c.text("sub") != subject {
		return nil, errors.New("UserInfo is about another subject than the ID token")
	}
	return c, nil
}

// redact makes err one short line. A provider may quote the request in its answer, so it
// removes the given secrets, and the client secret in each form that was sent.
func (i *issuer) redact(err error, secrets ...string) error {
	text := err.Error()
	if answer, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		text = strings.Join([]string{answer.Response.Status, answer.ErrorCode, answer.ErrorDescription}, " ")
	}
	escaped := url.QueryEscape(i.oauth.ClientSecret)
	basic := base64.RawStdEncoding.EncodeToString([]byte(url.QueryEscape(i.oauth.ClientID) + ":" + escaped))
	text = safetext.Redact(text, append(secrets, basic, escaped, i.oauth.ClientSecret)...)
	return safetext.Reword(err, safetext.Shorten(text, maxDetail))
}

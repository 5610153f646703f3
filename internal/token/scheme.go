package token

import (
	"slices"
	"strings"
)

// Forms returns the header that was parsed from text, for a caller to hold and for
// a request to carry. Macaroons go under FlyV1. Other tokens alone keep the scheme
// of the text and, if it has none, are sent under Bearer.
func (h Header) Forms(text string) (held, sent string) {
	bare := Header{Tokens: h.Tokens}.String()
	switch {
	case len(h.Tokens) == 0:
		return "", ""
	case slices.ContainsFunc(h.Tokens, func(t Token) bool { return t.Macaroon != nil }):
		return h.String(), Header{HasScheme: true, Tokens: h.Tokens}.String()
	case !h.HasScheme:
		if name, _, spaced := strings.Cut(h.Tokens[0].Text, " "); spaced && name != "" { // as in "Basic dXNlcg=="
			return bare, bare
		}
		return bare, "Bearer " + bare
	}
	start := skipFiller(text, skipHeaderName(text))
	scheme := text[start:skipWord(text, start)]
	if !isSchemeName(scheme) || scheme == h.Tokens[0].Text { // the scheme came later in the list
		scheme = "Bearer"
	}
	return scheme + " " + bare, scheme + " " + bare
}

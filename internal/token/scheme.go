package token

import (
	"slices"
	"strings"
)

// Forms formats a header that was parsed from text: held is for returning to the caller, and sent is for a
// request. Macaroons use the FlyV1 scheme. A header with no macaroon keeps the scheme of the text, or is
// sent as Bearer if there was none.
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

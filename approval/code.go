package approval

import (
	"crypto/sha256"
	"net/url"
	"path"
)

// codeAlphabet has 32 characters, and none of 0, 1, I and O.
const codeAlphabet = "23456789ABCDEFGHJKLMNPQRSTUVWXYZ"

// Code returns the short code that the page at userURL shows, such as
// "K7QM-2XRD". A client shows it too, so that a person can tell their own request
// from someone else's. It is no secret, and return_to does not change it. If
// userURL does not parse, it is "".
func Code(userURL string) string {
	u, err := url.Parse(userURL)
	if err != nil {
		return ""
	}
	query := u.Query()
	query.Del("return_to")
	sum := sha256.Sum256([]byte(path.Base(u.Path) + "?" + query.Encode()))
	code := make([]byte, 8)
	for i := range code {
		code[i] = codeAlphabet[int(sum[i])%len(codeAlphabet)]
	}
	return string(code[:4]) + "-" + string(code[4:])
}

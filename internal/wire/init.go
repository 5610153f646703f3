package wire

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"io"
	"net/http"
	"strings"
)

// A Problem is the answer to a bad request.
type Problem struct {
	StatusCode int
	Msg        string
}

const maxInitBody = 64 << 10

var (
	errBodyTooLarge = &Problem{http.StatusRequestEntityTooLarge, "the body is over the limit of 64 KiB"}
	errBodyBroken   = &Problem{http.StatusBadRequest, "the body could not be read"}
	errBadJSON      = &Problem{http.StatusBadRequest, `malformed JSON: want {"ticket": "<base64>"} in UTF-8`}
	errBadBase64    = &Problem{http.StatusBadRequest, "malformed base64 in the ticket"}
	errEmptyTicket  = &Problem{http.StatusBadRequest, "the request has no ticket"}
)

// ReadInit returns the body of an init request.
func ReadInit(w http.ResponseWriter, r *http.Request) (InitRequest, *Problem) {
	var body []byte
	if r.Body != nil && r.ContentLength <= maxInitBody {
		var err error
		if body, err = io.ReadAll(io.LimitReader(r.Body, maxInitBody+1)); err != nil {
			return InitRequest{}, errBodyBroken
		}
	}
	if r.ContentLength > maxInitBody || len(body) > maxInitBody {
		if r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close") // or net/http reads on, to reuse it
		}
		return InitRequest{}, errBodyTooLarge
	}
	return parseInit(body)
}

var toStandardBase64 = strings.NewReplacer("-", "+", "_", "/", "=", "", " ", "", "\t", "")

func parseInit(body []byte) (InitRequest, *Problem) {
	// Clients send one spelling. The JSON decoder would add a quarter to the cost
	// of an immediate discharge.
	encoded, opens := bytes.CutPrefix(bytes.TrimSpace(body), []byte(`{"ticket":"`))
	encoded, closes := bytes.CutSuffix(encoded, []byte(`"}`))
	if opens && closes {
		if ticket, err := base64.StdEncoding.AppendDecode(nil, encoded); err == nil && len(ticket) > 0 {
			return InitRequest{Ticket: ticket}, nil
		}
	}

	var request struct {
		Ticket string `json:"ticket"`
		Reason string `json:"reason"`
	}
	if err := json.Unmarshal(bytes.TrimPrefix(body, []byte(ByteOrderMark)), &request); err != nil {
		return InitRequest{}, errBadJSON
	}
	ticket, err := base64.RawStdEncoding.DecodeString(toStandardBase64.Replace(request.Ticket))
	if err != nil {
		return InitRequest{}, errBadBase64
	}
	if len(ticket) == 0 {
		return InitRequest{}, errEmptyTicket
	}
	reason, err := Reason(request.Reason)
	if err != nil {
		return InitRequest{}, &Problem{http.StatusBadRequest, err.Error()}
	}
	return InitRequest{ticket, reason}, nil
}

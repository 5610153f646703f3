package held

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/macfly-go/tp/gate/internal/core"
	"github.com/macfly-go/tp/internal/wire"
)

// Answer writes the outcome of a request that does not run. The body has the protocol's
// "error", which npm prints too. It is also a Kubernetes Status, so that kubectl prints it.
func Answer(w http.ResponseWriter, o *core.Outcome) {
	if o.Status == http.StatusServiceUnavailable || o.Status == http.StatusTooManyRequests {
		w.Header().Set(wire.HeaderRetryAfter, strconv.Itoa(int(max((o.RetryAfter+time.Second-1)/time.Second, 1))))
	}
	if o.Link != "" {
		w.Header().Set(wire.HeaderApprovalPending, o.Link)
	}
	message, _ := json.Marshal(o.Message) // a string always encodes
	body := append(append(make([]byte, 0, 2*len(message)+len(o.Token)+160), `{"error":`...), message...)
	if o.Token != "" { // which is base64, and needs no escaping
		w.Header().Set(wire.HeaderApprovalRequired, "1")
		body = append(append(append(body, `,"approval_token":"`...), o.Token...), '"')
	}
	reason := strings.ReplaceAll(http.StatusText(o.Status), " ", "")
	body = append(body, `,"kind":"Status","apiVersion":"v1","status":"Failure","reason":"`+reason+`","code":`+strconv.Itoa(o.Status)+`,"message":`...)
	wire.WriteJSON(w, o.Status, append(append(body, message...), "}\n"...))
}

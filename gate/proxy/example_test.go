package proxy_test

import (
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/superfly/macaroon"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	"github.com/macfly-go/tp/gate/proxy"
)

func Example() {
	service := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println("the service got", r.Method, r.URL, "from", r.Header.Get("X-Tp-Caller"))
	}))
	defer service.Close()
	rootKey, sharedKey := macaroon.NewSigningKey(), macaroon.NewEncryptionKey()

	rules, err := proxy.ReadRules(strings.NewReader(`
		hold    write /db  -approver-group dba
		refuse  /admin
	`))
	if err != nil {
		log.Fatal(err)
	}
	p := &proxy.Proxy{
		Gate:       &gate.Gate{Location: "https://db.example.com", ThirdParty: "https://auth.example.com", Key: sharedKey},
		Conditions: []macaroon.Caveat{&caveats.Review{Groups: []string{"on-call"}}},
		Rules:      rules,
		TokenKeys:  []macaroon.SigningKey{rootKey},
		Upstream:   service.URL,
	}
	handler, err := p.Handler()
	if err != nil {
		log.Fatal(err)
	}

	token, _ := macaroon.New([]byte("nightly-job"), "https://db.example.com", rootKey)
	encoded, _ := token.Encode()
	for _, method := range []string{"GET", "DELETE"} {
		request, answer := httptest.NewRequest(method, "/db/orders", nil), httptest.NewRecorder()
		request.Header.Set("Authorization", macaroon.ToAuthorizationHeader(encoded))
		handler.ServeHTTP(answer, request)
		fmt.Println(method, answer.Code)
	}
	// Output:
	// the service got GET /db/orders from nightly-job
	// GET 200
	// DELETE 403
}

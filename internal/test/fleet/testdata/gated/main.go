// This is a service behind the gate's library, which builds against release eb03075 and
// all later ones. It takes those of tp gate's settings that it needs from the environment.
package main

import (
	"context"
	"encoding/base64"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/gate"
	. "github.com/macfly-go/tp/internal/test/testkit"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

func openLedger(url string) gate.Ledger {
	if strings.HasPrefix(url, "redis") {
		return Must(redisstore.NewLedger(redis.NewClient(Must(redis.ParseURL(url)))))
	}
	return Must(pgstore.NewLedger(context.Background(), Must(pgxpool.New(context.Background(), url))))
}

func main() {
	g := &gate.Gate{
		Location: FirstParty, ThirdParty: os.Getenv("THIRD_PARTY"), Key: Must(base64.StdEncoding.DecodeString(os.Getenv("SHARED"))),
		Ledger: openLedger(os.Getenv("STORE")), Headers: []string{"If-Match"},
		Caller: func(*http.Request) (*caveats.Requester, error) { return &caveats.Requester{ID: "job"}, nil },
	}
	hold := g.Require(&caveats.Review{Emails: []string{"reviewer@example.com"}})
	log.Fatal(http.ListenAndServe(os.Getenv("LISTEN"), hold(httputil.NewSingleHostReverseProxy(Must(url.Parse(os.Getenv("UPSTREAM")))))))
}

package approval_test

import (
	"context"
	"errors"
	"fmt"
	"html/template"
	"log"
	"net/http"
	"net/url"
	"os"
	"os/signal"
	"time"

	"github.com/superfly/macaroon"
	"github.com/superfly/macaroon/auth"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/caveats"
	"github.com/macfly-go/tp/kv"
)

// The application's own: the key that it shares with whoever adds its caveats,
// and who is signed in, from its session cookie.
var (
	key      = macaroon.NewEncryptionKey()
	signedIn = func(*http.Request) (*approval.Visitor, error) { return nil, nil }

	postToChat = func(context.Context, ...any) error { return nil }
)

// A whole third party, which carries out whatever policy a ticket has.
func ExamplePage_Handler() {
	store, err := tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 10_000)
	if err != nil {
		log.Fatal(err)
	}
	page := &approval.Page{
		TP:       &tp.TP{Location: "https://auth.example.com", Key: key, Store: store},
		Identify: signedIn,
		Describe: approval.Describe,
		Caveats:  approval.ValidFor(time.Hour),
		Notify: func(ctx context.Context, r approval.Request) error {
			return postToChat(ctx, r.RequesterName, r.State, r.URL)
		},
	}
	log.Fatal(http.ListenAndServe("127.0.0.1:8080", page.Handler()))
}

// Whoever holds a token and the third party's key can demand a review.
func Example_policy() {
	token, err := macaroon.New([]byte("key id"), "https://api.example.com", macaroon.NewSigningKey())
	if err != nil {
		log.Fatal(err)
	}
	err = token.Add3P(key, "https://auth.example.com",
		&caveats.Group{Names: []string{"engineers"}},
		&caveats.Purpose{Text: "Deploy billing to production"},
		&caveats.Review{Approvals: 2, Groups: []string{"on-call"}},
		new(auth.MaxValidity(600)), // seconds
	)
	fmt.Println(err)
	// Output: <nil>
}

// A ticket that says who asks needs nobody to open a page and ask.
func Example_program() {
	token, err := macaroon.New([]byte("key id"), "https://api.example.com", macaroon.NewSigningKey())
	if err != nil {
		log.Fatal(err)
	}
	err = token.Add3P(key, "https://auth.example.com",
		&caveats.Requester{ID: "deploy-job"},
		&caveats.Review{Groups: []string{"on-call"}},
	)
	fmt.Println(err)
	// Output: <nil>
}

// A page that remembers clients, and has a look of its own.
func ExamplePage_options() {
	page := &approval.Page{
		TP:       &tp.TP{Location: "https://auth.example.com", Key: key}, // and a Store
		Identify: signedIn,
		Describe: approval.Describe,
		Caveats:  approval.ValidFor(time.Hour),
	}
	page.Remember = 8 * time.Hour
	page.Template = template.Must(template.New("page").Parse(`
		<h1>{{.Title}}</h1> <p>{{.Message}}</p> <pre>{{.Description}}</pre> <p>{{.Code}}</p>
		{{if eq .State "asking"}}<form method="post">
			<button name="decision" value="deny">Deny</button>
			<button name="decision" value="approve">Approve</button>
		</form>{{end}}`))
	http.Handle("/", page.Handler())
}

// A page with an inbox at https://auth.example.com/.
func ExamplePage_Flush() {
	page := &approval.Page{
		TP:       &tp.TP{Location: "https://auth.example.com", Key: key}, // and a Store
		Identify: signedIn,
		Describe: approval.Describe,
		Caveats:  approval.ValidFor(time.Hour),
	}
	page.KV = kv.NewMemory(0) // replicas share a redisstore.NewKV or a pgstore.NewKV
	page.History = 30 * 24 * time.Hour
	server := &http.Server{Addr: "127.0.0.1:8080", Handler: page.Handler()}
	server.RegisterOnShutdown(page.TP.Drain)
	go func() { log.Print(server.ListenAndServe()) }()

	interrupted, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	<-interrupted.Done()
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	if err := errors.Join(server.Shutdown(ctx), page.Flush(ctx)); err != nil {
		log.Print(err)
	}
}

// The page beside an init handler of your own.
func ExamplePage() {
	store, err := tp.NewMemoryStore(tp.PrefixMunger("/approve/"), 10_000)
	if err != nil {
		log.Fatal(err)
	}
	third := &tp.TP{Location: "https://auth.example.com", Key: key, Store: store}
	page := &approval.Page{ // calls tp.ClearCaveats with the visitor's Access
		TP:       third,
		Identify: signedIn,
		LoginURL: func(pageURL string) string { return "/login?next=" + url.QueryEscape(pageURL) },
		Describe: func(*http.Request, *approval.Visitor) (string, error) {
			return "Deploy to production for the next hour.", nil
		},
		Caveats: func(*http.Request, *approval.Visitor) ([]macaroon.Caveat, error) {
			now := time.Now()
			return []macaroon.Caveat{
				&macaroon.ValidityWindow{NotBefore: now.Add(-time.Minute).Unix(), NotAfter: now.Add(time.Hour).Unix()},
			}, nil
		},
	}
	onInit := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		third.RespondUserInteractive(w, r)
	})
	server := &http.Server{Addr: "127.0.0.1:8080", Handler: third.Handler(onInit, page), ReadTimeout: 10 * time.Second}
	server.RegisterOnShutdown(third.Drain)
	log.Fatal(server.ListenAndServe())
}

func ExampleCode() {
	fmt.Println(approval.Code("https://auth.example.com/approve/SECRET"))
	fmt.Println(approval.Code("/approve/SECRET?return_to=https://app.example.com"))
	// Output:
	// J2H4-PG2B
	// J2H4-PG2B
}

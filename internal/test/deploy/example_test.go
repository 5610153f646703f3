package deploy_test

import (
	"context"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/macfly-go/tp"
)

// serve serves until stopping ends. Ping asks the store's database, as pool.Ping does.
func serve(stopping context.Context, l net.Listener, third *tp.TP, routes http.Handler, ping func(context.Context) error) error {
	mux := http.NewServeMux()
	mux.Handle("/", routes)
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		if stopping.Err() != nil || ping(r.Context()) != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	server := &http.Server{Handler: mux, ReadTimeout: 10 * time.Second, IdleTimeout: time.Minute}
	server.RegisterOnShutdown(third.Drain)
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(l) }()
	select {
	case err := <-failed:
		return err
	case <-stopping.Done():
	}
	time.Sleep(2 * time.Second) // for the proxy to see /healthz fail
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return server.Shutdown(ctx)
}

func Example() {
	var (
		third  *tp.TP        // with a pgstore on pool
		routes http.Handler  // from third.Handler
		pool   *pgxpool.Pool // from pgxpool.New
	)
	listener, err := net.Listen("tcp", "127.0.0.1:8081")
	if err != nil {
		log.Fatal(err)
	}
	stopping, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	log.Println(serve(stopping, listener, third, routes, pool.Ping))
}

// This is a replica that is built against a release, with one of the other files for its
// routes. The arguments are the store's URL, the location, and the key in hex.
package main

import (
	"context"
	"encoding/hex"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/pgstore"
	"github.com/macfly-go/tp/redisstore"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func openStore(url string) (tp.Store, error) {
	const pages = tp.PrefixMunger("/user/")
	if strings.HasPrefix(url, "redis") {
		return redisstore.New(pages, redis.NewClient(must(redis.ParseURL(url))))
	}
	return pgstore.New(context.Background(), pages, must(pgxpool.New(context.Background(), url)))
}

func main() {
	third := &tp.TP{Store: must(openStore(os.Args[1])), Location: os.Args[2], Key: must(hex.DecodeString(os.Args[3]))}
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	fmt.Println("listening on", listener.Addr())
	log.Fatal(http.Serve(listener, routes(third)))
}

package flowstore

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/gate"
)

const openTimeout = 10 * time.Second

// A Database is the connection to Redis or PostgreSQL. With neither, all is kept in memory.
type Database struct {
	Flows   tp.Store    // set by Open
	Spender gate.Ledger // set by OpenLedger

	client redis.UniversalClient
	pool   *pgxpool.Pool
	log    logrus.FieldLogger
	stores []any // to close before the connection
}

// strayAt matches a URL whose password may contain an unescaped @, / or ?. A driver would
// take a part of that password for the host, user or database, and quote it in errors.
var strayAt = regexp.MustCompile(`^\w+://[^/?#]*(/[^?]*|\?[^/]*|.*#.*)@|^postgres\w*://[^/]*@[^/]*@`)

// connect opens a store in the database at a URL, and returns once that answers.
// No error has the URL's password: the drivers quote a URL only when they cannot
// parse it, and those errors are dropped.
func connect(ctx context.Context, rawURL string, log logrus.FieldLogger, open func(context.Context, *Database) (any, error)) (*Database, error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	d, err := dial(ctx, rawURL)
	if err != nil {
		return nil, err
	}
	d.log = log
	store, err := open(ctx, d)
	if err == nil {
		d.stores = append(d.stores, store)
		err = d.Ping(ctx)
	}
	if err != nil {
		d.Close()
		return nil, unusable(err)
	}
	d.warnOfLoss(ctx)
	return d, nil
}

func unusable(err error) error { return fmt.Errorf("cannot use the store: %w", err) }

func dial(ctx context.Context, rawURL string) (*Database, error) {
	if rawURL == "" {
		return &Database{}, nil
	}
	var open func(context.Context, string) (*Database, error)
	switch scheme, _, _ := strings.Cut(rawURL, "://"); scheme {
	case "redis", "rediss":
		open = openRedis
	case "postgres", "postgresql":
		open = openPostgres
	default:
		return nil, errors.New("the URL must begin with redis://, rediss:// or postgres://")
	}
	if _, err := url.Parse(rawURL); err != nil || strayAt.MatchString(rawURL) {
		return nil, errors.New("the URL is malformed; in a password, characters such as @ / ? # % must be percent-encoded")
	}
	return open(ctx, rawURL)
}

func openPostgres(ctx context.Context, rawURL string) (*Database, error) {
	pool, err := pgxpool.New(context.WithoutCancel(ctx), rawURL)
	if err != nil {
		return nil, errors.New("the URL's port, one of its options, or a file that it names is not valid for PostgreSQL")
	}
	return &Database{pool: pool}, nil
}

// Ping checks that the database answers.
func (d *Database) Ping(ctx context.Context) error {
	switch {
	case d.client != nil:
		return d.client.Ping(ctx).Err()
	case d.pool != nil:
		return d.pool.Ping(ctx)
	}
	return nil
}

// Close closes the stores that were opened in the database, and then the connection.
func (d *Database) Close() {
	for _, store := range d.stores {
		closeIfCloser(store)
	}
	switch {
	case d.client != nil:
		_ = d.client.Close()
	case d.pool != nil:
		d.pool.Close()
	}
}

func closeIfCloser(store any) {
	if closer, ok := store.(io.Closer); ok {
		_ = closer.Close()
	}
}

func (d *Database) warn(err error) { d.log.WithError(err).Warn("store: a background task failed") }

// openRedis returns a cluster client if the server says that it is part of a Cluster.
func openRedis(ctx context.Context, rawURL string) (*Database, error) {
	options, err := redis.ParseURL(rawURL)
	if err != nil {
		return nil, errors.New("the URL's database number or one of its options is not valid for Redis")
	}
	options.ContextTimeoutEnabled = true
	logging.Disable() // the driver's own lines are not structured, and the same failures reach the log as errors
	client := redis.NewClient(options)

	// Every ACL allows HELLO. A server before Redis 6.2 refuses it, and is taken to be single.
	hello := redis.NewMapStringInterfaceCmd(ctx, "hello")
	if err := client.Process(ctx, hello); err != nil {
		if _, refused := errors.AsType[redis.Error](err); !refused {
			_ = client.Close()
			return nil, unusable(err)
		}
	}
	if hello.Val()["mode"] != "cluster" {
		return &Database{client: client}, nil
	}
	_ = client.Close()
	clusterOptions, err := redis.ParseClusterURL(rawURL)
	if err != nil {
		return nil, errors.New("one of the URL's options is not valid for a Redis Cluster")
	}
	clusterOptions.ContextTimeoutEnabled = true
	return &Database{client: redis.NewClusterClient(clusterOptions)}, nil
}

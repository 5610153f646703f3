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
)

const openTimeout = 10 * time.Second

// A connection reaches Redis, PostgreSQL, or with neither set, nothing.
type connection struct {
	client *redis.Client
	pool   *pgxpool.Pool
	user   io.Closer // what must be closed first, if anything
}

// strayAt finds an @ that leaves in doubt where a password ends. A driver would take
// a part of it for a host, a user or a database, which errors name.
var strayAt = regexp.MustCompile(`^\w+://[^/?#]*(/[^?]*|\?[^/]*|.*#.*)@|^postgres\w*://[^/]*@[^/]*@`)

// connect has use set up on the database at a URL, and returns once that answers.
// No error has the URL's password: the drivers quote a URL only when they cannot
// parse it, and those errors are dropped.
func connect(ctx context.Context, rawURL string, use func(context.Context, *connection) error) (*connection, error) {
	c, err := parse(ctx, rawURL)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if err = use(ctx, c); err == nil {
		err = c.ping(ctx)
	}
	if err != nil {
		c.close()
		return nil, fmt.Errorf("cannot use the store: %w", err)
	}
	return c, nil
}

func parse(ctx context.Context, rawURL string) (*connection, error) {
	if rawURL == "" {
		return &connection{}, nil
	}
	var open func(context.Context, string) (*connection, error)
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

func openRedis(_ context.Context, rawURL string) (*connection, error) {
	options, err := redis.ParseURL(rawURL)
	if err != nil {
		return nil, errors.New("the URL's database number or one of its options is not valid for Redis")
	}
	options.ContextTimeoutEnabled = true
	redis.SetLogger(quiet{})
	return &connection{client: redis.NewClient(options)}, nil
}

// quiet drops the driver's own lines, which are not structured. The same failures
// reach the log as errors.
type quiet struct{}

func (quiet) Printf(context.Context, string, ...any) {}

func openPostgres(ctx context.Context, rawURL string) (*connection, error) {
	pool, err := pgxpool.New(context.WithoutCancel(ctx), rawURL)
	if err != nil {
		return nil, errors.New("the URL's port, one of its options, or a file that it names is not valid for PostgreSQL")
	}
	return &connection{pool: pool}, nil
}

func (c *connection) ping(ctx context.Context) error {
	switch {
	case c.client != nil:
		return c.client.Ping(ctx).Err()
	case c.pool != nil:
		return c.pool.Ping(ctx)
	}
	return nil
}

func (c *connection) close() {
	if c.user != nil {
		_ = c.user.Close()
	}
	switch {
	case c.client != nil:
		_ = c.client.Close()
	case c.pool != nil:
		c.pool.Close()
	}
}

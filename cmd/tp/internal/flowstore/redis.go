package flowstore

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
)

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

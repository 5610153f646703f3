package flowstore

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/redis/go-redis/v9"
)

const lossRisk = ", so an approved request could run twice, or a decision be lost"

// warnOfLoss logs each setting with which the database can lose what it has
// acknowledged. It says nothing of a setting that it is not allowed to read.
func (d *Database) warnOfLoss(ctx context.Context) {
	switch client := d.client.(type) {
	case *redis.Client:
		d.warnOfRedisLoss(ctx, client)
	case *redis.ClusterClient:
		_ = client.ForEachMaster(ctx, func(ctx context.Context, master *redis.Client) error {
			d.warnOfRedisLoss(ctx, master)
			return nil
		})
	}
	if d.pool == nil {
		return
	}
	for _, setting := range []string{"fsync", "synchronous_commit"} {
		var value string
		if d.pool.QueryRow(ctx, `SELECT current_setting($1)`, pgx.QueryExecModeExec, setting).Scan(&value) == nil && value == "off" {
			d.log.Warn("store: PostgreSQL can lose commits in a crash" + lossRisk + "; set " + setting + " = on")
		}
	}
}

func (d *Database) warnOfRedisLoss(ctx context.Context, client *redis.Client) {
	info := client.InfoMap(ctx)
	if info.Err() != nil {
		return
	}
	log := d.log.WithField("server", client.Options().Addr)
	limit, policy := info.Item("Memory", "maxmemory"), info.Item("Memory", "maxmemory_policy")
	if limit != "0" && policy != "" && policy != "noeviction" {
		log.Warn("store: Redis evicts keys when it is full" + lossRisk + "; set maxmemory-policy noeviction")
	}
	if info.Item("Persistence", "aof_enabled") == "0" {
		log.Warn("store: Redis does not log its writes to disk, and loses them in a crash" + lossRisk + "; set appendonly yes")
	}
}

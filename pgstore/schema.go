package pgstore

import (
	"context"
	"errors"
	"fmt"
)

// A schema describes one kind of table.
type schema struct {
	version  string // kept as the table's comment
	function string // the exported function that returns its SQL
	suffix   string // follows the name that WithTable gives
	columns  string
}

var flowSchema = schema{"tp flows, schema 1", "Schema", "", `
    id         text COLLATE "C" PRIMARY KEY,
    format     smallint NOT NULL,
    user_hash  bit(128) NOT NULL,
    poll_hash  bit(128) NOT NULL,
    ticket     bytea NOT NULL,
    status     integer NOT NULL,
    body       bytea,
    collector  bit(128),
    expires_at timestamptz NOT NULL
`}

// Schema returns the SQL that creates the table for these options, for teams
// that run their own migrations. Once the table exists, [New] runs no DDL, and
// its role needs only SELECT, INSERT, UPDATE and DELETE.
func Schema(opts ...Option) (string, error) { return flowSchema.sqlFor(opts) }

func (s schema) sqlFor(opts []Option) (string, error) {
	c, err := newConfig(opts, s.suffix)
	if err != nil {
		return "", err
	}
	return s.sql(c.table), nil
}

func (s schema) sql(name string) string {
	return fmt.Sprintf(`CREATE TABLE %[1]s (%[2]s);
CREATE INDEX ON %[1]s (expires_at);
COMMENT ON TABLE %[1]s IS '%[3]s';
`, quote(name), s.columns, s.version)
}

// ensureSchema needs no lock. The statements of one query are one transaction,
// so of several replicas one creates the whole table, and the others fail after
// it has committed and then find it.
func (d *database) ensureSchema(ctx context.Context, s schema) error {
	exists, err := d.checkSchema(ctx, s)
	if exists || err != nil {
		return err
	}
	_, createErr := d.pool.Exec(ctx, s.sql(d.table))
	if exists, err = d.checkSchema(ctx, s); exists || err != nil {
		return err
	}
	return errors.Join(fmt.Errorf("it does not exist and could not be created; pgstore.%s gives its SQL", s.function), createErr)
}

func (d *database) checkSchema(ctx context.Context, s schema) (exists bool, err error) {
	// One snapshot of the catalog, which has both the table and its comment or neither.
	const sql = `SELECT count(*) > 0, coalesce(min(obj_description(oid, 'pg_class')), '')
		FROM pg_class WHERE oid = to_regclass($1)`
	var comment string
	if err := d.scan(ctx, sql, []any{quote(d.table)}, &exists, &comment); err != nil {
		return false, failure(err)
	}
	if exists && comment != s.version {
		return true, fmt.Errorf("its comment gives the version %q, and this release needs %q; it was left as it is", comment, s.version)
	}
	return exists, nil
}

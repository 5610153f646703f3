CREATE TABLE "tp_flows_kv" (
    bucket     bytea NOT NULL,
    key        bytea NOT NULL,
    value      bytea NOT NULL,
    expires_at timestamptz NOT NULL,
    PRIMARY KEY (bucket, key)
);
CREATE INDEX ON "tp_flows_kv" (expires_at);
COMMENT ON TABLE "tp_flows_kv" IS 'tp kv, schema 1';
INSERT INTO "tp_flows_kv" VALUES
    ('bucket', 'a', 'first', 'infinity'),
    ('bucket', 'b', 'expired', '2001-01-01'),
    ('bucket', 'c', 'last', 'infinity');

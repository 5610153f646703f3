CREATE TABLE "tp_flows_ledger" (
    id         text COLLATE "C" PRIMARY KEY,
    expires_at timestamptz NOT NULL
);
CREATE INDEX ON "tp_flows_ledger" (expires_at);
COMMENT ON TABLE "tp_flows_ledger" IS 'tp ledger, schema 1';
INSERT INTO "tp_flows_ledger" VALUES ('0b9f3c1e-52d4-5a77-9c08-6e1d2f4a8b35', 'infinity');

CREATE TABLE "tp_flows" (
    id         text COLLATE "C" PRIMARY KEY,
    format     smallint NOT NULL,
    user_hash  bit(128) NOT NULL,
    poll_hash  bit(128) NOT NULL,
    ticket     bytea NOT NULL,
    status     integer NOT NULL,
    body       bytea,
    collector  bit(128),
    expires_at timestamptz NOT NULL
);
CREATE INDEX ON "tp_flows" (expires_at);
COMMENT ON TABLE "tp_flows" IS 'tp flows, schema 1';
INSERT INTO "tp_flows" VALUES ('AAAAAAAAAAAAAAAA', 1,
    X'6c5772517fa210d0c8c248939b87ac09', X'756be449769f309bfb03b50056476979',
    'ticket', 200, 'body', NULL, 'infinity');

package service

import (
	"context"
	"maps"

	"github.com/sirupsen/logrus"
)

// A logLine is what will be logged of a request.
type logLine struct {
	fields logrus.Fields
	level  logrus.Level
}

type logLineKey struct{}

// Note adds fields to a request's line in the log, and makes that an error if the request
// met a fault. Call it from the handler's own goroutine.
func Note(ctx context.Context, fields logrus.Fields, fault bool) {
	if line, ok := ctx.Value(logLineKey{}).(*logLine); ok {
		maps.Copy(line.fields, fields)
		if fault {
			line.level = logrus.ErrorLevel
		}
	}
}

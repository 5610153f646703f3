package service

import (
	"context"
	"io"

	"github.com/sirupsen/logrus"
)

type fieldsKey struct{}

// Note adds a field to the log's line for a request. It is for the handler's own goroutine.
func Note(ctx context.Context, name string, value any) {
	if fields, ok := ctx.Value(fieldsKey{}).(logrus.Fields); ok {
		fields[name] = value
	}
}

// Notes returns a log that writes no line of its own. Of an entry with a request's
// context, it notes the fields of these names.
func Notes(names ...string) logrus.FieldLogger {
	log := logrus.New()
	log.SetOutput(io.Discard)
	log.SetFormatter(noter(names))
	return log
}

type noter []string

func (names noter) Format(entry *logrus.Entry) ([]byte, error) {
	for _, name := range names {
		if value, ok := entry.Data[name]; ok && entry.Context != nil {
			Note(entry.Context, name, value)
		}
	}
	return nil, nil
}

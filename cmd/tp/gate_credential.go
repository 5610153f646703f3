package main

import (
	"os"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
)

const credentialMaxAge = time.Second

// followCredential returns a function that gives the upstream's credential, or nil if there is none.
// A plain file is read again. While that fails, as during a rewrite, the last good value stays.
func followCredential(in *input, log logrus.FieldLogger) (func() string, error) {
	value, err := in.readLine()
	if err != nil || value == "" {
		return nil, err
	}
	if info, err := os.Stat(in.file); in.fromStdin() || err != nil || !info.Mode().IsRegular() {
		return func() string { return value }, nil
	}
	var mu sync.Mutex
	lastRead, failing := time.Now(), false
	return func() string {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(lastRead) < credentialMaxAge {
			return value
		}
		fresh, err := in.readLine()
		if err == nil {
			value = fresh
		} else if !failing {
			log.WithError(err).Warn("the upstream's last credential stays in use")
		}
		lastRead, failing = time.Now(), err != nil
		return value
	}, nil
}

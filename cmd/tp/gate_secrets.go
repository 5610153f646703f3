package main

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/sirupsen/logrus"
	"github.com/superfly/macaroon"
)

const credentialMaxAge = time.Second

// inputs are the secrets of a pair of flags that can be repeated.
type inputs []*input

func newInputs(flags *flag.FlagSet, name, what string) *inputs {
	all := new(inputs)
	add := func(in *input) error {
		if !in.given() {
			return errors.New("it is empty")
		}
		*all = append(*all, in)
		return nil
	}
	flags.Func(name+"-file", "read from this `file` "+what+" (repeatable)", func(file string) error { return add(&input{name: name, file: file}) })
	flags.Func(name+"-env", "read from this environment `variable` "+what+" (repeatable)", func(env string) error { return add(&input{name: name, env: env}) })
	return all
}

func (f *gateFlags) readKeys() error {
	var shared []macaroon.EncryptionKey
	for _, in := range append(inputs{f.sharedKey}, *f.oldSharedKeys...) {
		key, err := readKey(in)
		if err != nil {
			return err
		}
		shared = append(shared, key)
	}
	f.gate.Key, f.gate.OldKeys = shared[0], shared[1:]
	for _, in := range append(inputs{f.key}, *f.oldKeys...) {
		key, err := readKey(in)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(shared, func(other macaroon.EncryptionKey) bool { return bytes.Equal(key, other) }) {
			return badInput("%s: the key and the shared key are the same, so whoever makes tokens could approve; make another with tp keygen", in.flag())
		}
		f.proxy.TokenKeys = append(f.proxy.TokenKeys, macaroon.SigningKey(key))
	}
	return nil
}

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

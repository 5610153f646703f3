package main

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/approval/webhook"
	"github.com/macfly-go/tp/kv"
)

const webhookDrainTime = 5 * time.Second

// startWebhook returns a nil notify if there is no webhook. The store may be nil.
func (f *serveFlags) startWebhook(store kv.Store, keys [][]byte, log logrus.FieldLogger) (notify func(context.Context, approval.Request) error, drain func(), err error) {
	text, err := f.notify.readLine()
	if err == nil && text == "" && isSet(f.flags, "notify-body") {
		err = badInput("-notify-body needs -notify-file or -notify-env, to say where it goes")
	}
	if text == "" {
		return nil, func() {}, err
	}
	config := webhook.Config{URL: text, Log: log}
	if isSet(f.flags, "store-env") || isSet(f.flags, "store-file") { // a store in memory would not outlast the queue
		config.KV, config.Keys = store, keys
	}
	if isSet(f.flags, "notify-body") {
		if config.Body, err = os.ReadFile(f.notifyBody); err != nil {
			return nil, nil, badInput("-notify-body: cannot read the file: %w", withoutPath(err))
		}
	}
	sender, err := webhook.New(config)
	if err != nil {
		flags := strings.NewReplacer("webhook: Config.URL", f.notify.flag(), "webhook: Config.Body", "-notify-body")
		return nil, nil, badInput("%s", flags.Replace(err.Error()))
	}
	return sender.Notify, func() {
		ctx, cancel := context.WithTimeout(context.Background(), webhookDrainTime)
		defer cancel()
		sender.Close(ctx)
	}, nil
}

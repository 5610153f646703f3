package main

import (
	"context"
	"os"
	"time"

	"github.com/sirupsen/logrus"

	"github.com/macfly-go/tp/approval"
	"github.com/macfly-go/tp/approval/webhook"
	"github.com/macfly-go/tp/internal/origin"
	"github.com/macfly-go/tp/internal/textfile"
)

const webhookDrainTime = 5 * time.Second

func (f *serveFlags) startWebhook(log logrus.FieldLogger) (notify func(context.Context, approval.Request) error, drain func(), err error) {
	text, err := f.notify.readLine()
	if err == nil && text == "" && isSet(f.flags, "notify-body") {
		err = badInput("-notify-body needs -notify-file or -notify-env, to say where it goes")
	}
	if text == "" {
		return nil, func() {}, err
	}
	target, err := origin.Parse(text)
	if err != nil {
		return nil, nil, badInput("%s: the webhook's URL is %w", f.notify.flag(), err)
	}
	body, err := f.readNotifyBody()
	if err != nil {
		return nil, nil, err
	}
	sender := webhook.New(target, body, nil, log)
	return sender.Notify, func() {
		ctx, cancel := context.WithTimeout(context.Background(), webhookDrainTime)
		defer cancel()
		sender.Close(ctx)
	}, nil
}

func (f *serveFlags) readNotifyBody() (webhook.Body, error) {
	if !isSet(f.flags, "notify-body") {
		return webhook.OwnBody, nil
	}
	data, err := os.ReadFile(f.notifyBody)
	if err != nil {
		return nil, badInput("-notify-body: cannot read the file: %w", withoutPath(err))
	}
	var body webhook.Body
	template, err := textfile.Decode(data)
	if err == nil {
		body, err = webhook.ParseBody(template)
	}
	if err != nil {
		return nil, badInput("-notify-body: %w", err)
	}
	return body, nil
}

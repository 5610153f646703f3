package redisstore_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/internal/test/testdb"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func noted(note string) *tp.StoreData {
	return &tp.StoreData{Ticket: Decided.Ticket, ResponseBody: []byte(note)}
}

func TestSwapLifetimes(t *testing.T) {
	t.Parallel()
	client := testdb.Redis(t).Client(t)
	ExpectSwapLifetimes(t, newStore(t, nil, client), func(id string) int {
		return (Must(client.Do(t.Context(), "TTL", "tp:flow:"+id).Int()) + 30) / 60
	})
}

func TestNoteIsTheBodyOfRecord1(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), testdb.Redis(t).Client(t)
	store := newStore(t, nil, client)
	NoError(t, client.HSet(ctx, v1Key, v1Record(v1User, v1Poll)).Err())
	note := ""
	for i := range 40 {
		NoError(t, store.SwapByUserSecret(ctx, v1User, []byte(note), noted(fmt.Sprint("\x00\xff", i)), 0))
		note = fmt.Sprint("\x00\xff", i)
		got, want := client.HGetAll(ctx, v1Key).Val(), v1Record(v1User, v1Poll)
		Equal(t, "bytes of marks", len(got["writer"]), 16*min(i+1, 32))
		want["body"], want["writer"] = note, got["writer"]
		Equal(t, "record", got, want)
	}
}

func TestSwapSentTwice(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), testdb.Redis(t)
	other := newStore(t, nil, server.Client(t))
	for name, between := range map[string][]*tp.StoreData{
		"nothing":                   nil,
		"other notes":               {noted("a"), noted("b"), noted("c")},
		"the first note comes back": {{Ticket: Decided.Ticket}},
		"a decision":                {noted("a"), Decided},
	} {
		_, user, _ := Insert(t, other)
		client, want := server.Client(t), noted("mine")
		store := newStore(t, nil, client)
		client.AddHook(sendTwice{func() {
			for _, next := range between {
				NoError(t, other.SwapByUserSecret(ctx, user, want.ResponseBody, next, 0))
				want = next
			}
		}})
		Equal(t, "error, with "+name+" in between", store.SwapByUserSecret(ctx, user, nil, noted("mine"), time.Hour), nil)
		Equal(t, "data, with "+name+" in between", Must(other.GetByUserSecret(ctx, user)), want)
	}
}

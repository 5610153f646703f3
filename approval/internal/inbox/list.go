package inbox

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/kv"
)

const (
	maxWaiting = 300 // open reviews on one page
	fairShare  = 20  // of those, for each requester, if they do not all fit: the last to lapse
	maxEnded   = 30
	maxTwins   = 10 // of each outcome

	// flowReaders is how many flows one list reads at a time.
	flowReaders = 3
)

// A Query selects a page of a list. The zero Query is the first page. Otherwise one
// field is set, to a cursor that a [List] gave.
type Query struct {
	Requester string // one requester's further open reviews
	Waiting   string // the open reviews of further requesters
	Ended     string // older reviews
}

var cursorPattern = regexp.MustCompile(`^[0-9a-f]{0,76}$`)

// Valid reports whether the query could have come from a List.
func (q Query) Valid() bool {
	all := q.Requester + q.Waiting + q.Ended
	return cursorPattern.MatchString(all) && (all == q.Requester || all == q.Waiting || all == q.Ended)
}

// A Row is a review, and the part that the visitor has in it.
type Row struct {
	Item
	Role  review.Role
	Voted bool // the visitor has approved
}

// More leads to the open reviews of one requester that were left out.
type More struct {
	Row           // one of those that were not
	Cursor string // for Query.Requester
}

// A List is one page of what a visitor may see.
type List struct {
	Waiting []Row // requesters take turns, and each one's most urgent review comes first
	Ended   []Row // the latest first

	More                   []More
	NextWaiting, NextEnded string // cursors, if there are further pages
}

// List returns the reviews in which the visitor has a part. An error means that the list
// may be incomplete, because something could not be read or saved.
func (in *Inbox) List(ctx context.Context, who review.Actor, q Query) (List, error) {
	var (
		list                 List
		waiting, ended       []string          // keys
		cut                  map[string]string // see waitingKeys
		waitingErr, endedErr error
	)
	saveErr := in.queue.unsaved()
	if q.Ended == "" {
		waiting, cut, list.NextWaiting, waitingErr = in.waitingKeys(ctx, in.buckets("waiting", audiencesOf(who)...), q)
	}
	if q.Requester == "" && q.Waiting == "" {
		after := cmp.Or(q.Ended, latestFirst(time.Now().Add(time.Millisecond))+afterAll)
		ended, endedErr = in.firstKeys(ctx, in.buckets("ended", audiencesOf(who)...), after, maxEnded+1)
		if len(ended) > maxEnded {
			ended, list.NextEnded = ended[:maxEnded], ended[maxEnded-1]
		}
	}
	rows, err := in.rows(ctx, append(waiting, ended...), who)
	for _, row := range rows {
		switch {
		case row.Outcome != "":
			list.Ended = append(list.Ended, row)
		case time.Now().Before(row.Note.Deadline): // otherwise its flow could not be read
			list.Waiting = append(list.Waiting, row)
		}
	}
	takeTurns(list.Waiting)
	slices.SortStableFunc(list.Ended, func(a, b Row) int { return b.Ended.Compare(a.Ended) })
	list.More = in.more(rows, cut)
	return list, errors.Join(saveErr, waitingErr, endedErr, err)
}

// buckets returns the index's buckets of one kind, under every key.
func (in *Inbox) buckets(kind string, names ...string) (all []string) {
	for _, key := range in.keys {
		for _, name := range names {
			all = append(all, key.Hash(kind, name))
		}
	}
	return all
}

// firstKeys returns the first n keys of the buckets together. A review has the same key
// in each of its audiences' buckets, so it comes once.
func (in *Inbox) firstKeys(ctx context.Context, buckets []string, after string, n int) ([]string, error) {
	entries, err := in.KV.List(ctx, buckets, after, n)
	keys := slices.Compact(slices.Sorted(slices.Values(keysOf(entries))))
	return keys[:min(len(keys), n)], err
}

func keysOf(entries []kv.Entry) (keys []string) {
	for _, e := range entries {
		keys = append(keys, e.Key)
	}
	return keys
}

// waitingKeys returns a page of open reviews. If they do not all fit, each requester gets
// a share. Then cut maps each requester who has more to their last key on this page, and
// next is the first requester who is not on it, if any. Keys begin with the requester, so
// one read skips the rest of a flood, however long it is.
func (in *Inbox) waitingKeys(ctx context.Context, buckets []string, q Query) (keys []string, cut map[string]string, next string, err error) {
	const batchSize = maxWaiting + 1
	batch, err := in.firstKeys(ctx, buckets, q.Requester+q.Waiting, batchSize)
	share := fairShare
	if q.Requester != "" {
		share = maxWaiting
		batch = slices.DeleteFunc(batch, func(key string) bool { return requesterIn(key) != requesterIn(q.Requester) })
	}
	if len(batch) < batchSize {
		return batch, nil, "", err
	}
	cut, taken := map[string]string{}, map[string]int{}
	for {
		for _, key := range batch {
			switch requester := requesterIn(key); {
			case taken[requester] == share:
				cut[requester] = keys[len(keys)-1]
			case taken[requester] == 0 && len(keys) >= maxWaiting:
				return keys, cut, requester, nil
			default:
				keys = append(keys, key)
				taken[requester]++
			}
		}
		if len(batch) < batchSize || q.Requester != "" {
			return keys, cut, "", err
		}
		after := batch[len(batch)-1]
		if cut[requesterIn(after)] != "" {
			after = requesterIn(after) + afterAll
		}
		batch, err = in.firstKeys(ctx, buckets, after, batchSize)
	}
}

// more names the requesters who were cut short, as far as the visitor has seen a review of theirs.
func (in *Inbox) more(rows []Row, cut map[string]string) (all []More) {
	for _, row := range rows {
		for _, requester := range in.buckets("requester", row.Note.Visitor.ID) {
			if cursor, ok := cut[requester]; ok {
				all = append(all, More{row, cursor})
				delete(cut, requester)
			}
		}
	}
	return all
}

// takeTurns puts every requester's most urgent review before anybody's second.
func takeTurns(rows []Row) {
	slices.SortStableFunc(rows, func(a, b Row) int { return a.Note.Deadline.Compare(b.Note.Deadline) })
	turn, taken := map[string]int{}, map[string]int{}
	for _, row := range rows {
		turn[row.UserSecret] = taken[row.Note.Visitor.ID]
		taken[row.Note.Visitor.ID]++
	}
	slices.SortStableFunc(rows, func(a, b Row) int { return turn[a.UserSecret] - turn[b.UserSecret] })
}

// rows returns the reviews at those keys in which the visitor has a part, as they now stand.
// One whose flow cannot be read is given as it was last saved.
func (in *Inbox) rows(ctx context.Context, keys []string, who review.Actor) ([]Row, error) {
	var ids []string
	for _, key := range keys {
		ids = append(ids, idIn(key))
	}
	items, loadErr := in.load(ctx, ids)
	var rows []Row
	for _, it := range distinct(items) {
		if role := it.roleOf(who); role != review.Outsider && !in.expired(it.Item) {
			rows = append(rows, Row{Item: it.Item, Role: role})
		}
	}
	var readers errgroup.Group
	readers.SetLimit(flowReaders)
	for i := range rows {
		readers.Go(func() (err error) {
			rows[i].Item, err = in.refresh(ctx, rows[i].Item)
			rows[i].Voted = rows[i].Note.HasVoted(who.Party)
			return err
		})
	}
	return rows, errors.Join(loadErr, readers.Wait())
}

// Twins returns the other reviews in which the same requester asked for the same thing, and
// which the visitor could open. They are open, or were decided in the last hour.
// Each outcome has buckets of its own, so that asking again and again cannot bury a denial.
// An error means that some may be missing.
func (in *Inbox) Twins(ctx context.Context, of Item, who review.Actor) ([]Row, error) {
	var buckets []string
	for _, key := range in.keys {
		for _, outcome := range []Outcome{Denied, Approved, Unknown, ""} {
			buckets = append(buckets, key.Hash("twin", of.Digest, string(outcome)))
		}
	}
	saveErr := in.queue.unsaved()
	entries, listErr := in.KV.List(ctx, buckets, "", maxTwins)
	rows, err := in.rows(ctx, keysOf(entries), who)
	return slices.DeleteFunc(rows, func(row Row) bool {
		return row.UserSecret == of.UserSecret || row.Outcome == Withdrawn || row.Outcome.IsLapse()
	}), errors.Join(saveErr, listErr, err)
}

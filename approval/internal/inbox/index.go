package inbox

import (
	"fmt"
	"time"

	"github.com/macfly-go/tp/approval/internal/review"
	"github.com/macfly-go/tp/internal/address"
	"github.com/macfly-go/tp/internal/store/sealed"
	"github.com/macfly-go/tp/internal/store/secret"
)

// The layout of the kv.Store. Every bucket's name is a keyed hash.
//
//	bucket                  key                   value
//	(item, flow)            itemKey               the sealed item
//	(waiting, audience)     requester, time, ID   entryValue, until the deadline
//	(ended, audience)       time, ID              entryValue, until the item expires
//	(twin, digest, outcome) time, ID              entryValue
//
// An item's ID is the name of its bucket. An audience is an address, a group or a
// visitor's ID. Times are written so that the latest sorts first.
//
// An open review already has "ended" entries, dated at its deadline. Readers start at
// the present, so a lapse shows up in the history with nobody having to move it there.
//
// The index only says where to look. Who may see an item is judged from the item.
const (
	itemKey    = "item"
	entryValue = "1" // the layout's version

	hashLength = 32
	// afterAll sorts after every key that has the same start.
	afterAll = "~"

	// twinTime is how long an approval or a denial is told to the reviewers of a twin.
	twinTime = time.Hour
)

// An entry is a place in the index.
type entry struct {
	bucket, key string
	expires     time.Time
}

// flowName names a flow by its user secret or, with a built-in store, by either secret.
func flowName(flowSecret string) string {
	if id, builtIn := secret.FlowID(flowSecret); builtIn {
		return id
	}
	return flowSecret
}

func itemID(k *sealed.Key, flowSecret string) string { return k.Hash("item", flowName(flowSecret)) }

// idIn returns the item's ID from an entry's key.
func idIn(key string) string { return key[max(len(key)-hashLength, 0):] }

// requesterIn returns the requester's hash from the key of a "waiting" entry.
func requesterIn(key string) string { return key[:min(len(key), hashLength)] }

func latestFirst(t time.Time) string { return fmt.Sprintf("%012x", 1<<48-1-t.UnixMilli()) }

// audiencesOf returns the audiences that a visitor belongs to.
func audiencesOf(who review.Actor) []string {
	return audiences([]string{who.ID}, []string{who.Person.Email}, who.Person.Groups)
}

// audiences returns those who have a part in the review.
func (it Item) audiences() []string {
	var ids, addresses, groups []string
	terms := it.Terms()
	if terms.Requester != nil {
		addresses = append(addresses, terms.Requester.Email)
	} else {
		ids = append(ids, it.Note.Visitor.ID)
	}
	for _, r := range terms.Reviews {
		addresses, groups = append(addresses, r.Emails...), append(groups, r.Groups...)
	}
	return audiences(ids, addresses, groups)
}

func audiences(ids, addresses, groups []string) (all []string) {
	seen := map[string]bool{}
	add := func(kind, name string) {
		if name != "" && !seen[kind+name] {
			seen[kind+name], all = true, append(all, kind+name)
		}
	}
	for _, id := range ids {
		add("id:", id)
	}
	for _, email := range addresses {
		add("address:", address.Lower(email))
	}
	for _, group := range groups {
		add("group:", group)
	}
	return all
}

// endsAt is when the review ended or, while it is open, when it will lapse.
func (it Item) endsAt() time.Time {
	if it.Outcome == "" {
		return it.Note.Deadline
	}
	return it.Ended
}

// entries returns the item's places in the index.
func (it Item) entries(k *sealed.Key, history time.Duration) (all []entry) {
	ends := it.endsAt()
	key := latestFirst(ends) + itemID(k, it.UserSecret)
	for _, audience := range it.audiences() {
		if it.Outcome == "" {
			all = append(all, entry{k.Hash("waiting", audience), k.Hash("requester", it.Note.Visitor.ID) + key, ends})
		}
		all = append(all, entry{k.Hash("ended", audience), key, ends.Add(history)})
	}
	switch bucket := k.Hash("twin", it.Digest, string(it.Outcome)); it.Outcome {
	case "":
		all = append(all, entry{bucket, key, ends})
	case Approved, Denied, Unknown:
		all = append(all, entry{bucket, key, ends.Add(twinTime)})
	}
	return all
}

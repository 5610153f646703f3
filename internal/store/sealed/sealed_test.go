package sealed_test

import (
	"bytes"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/macfly-go/tp/internal/store/sealed"
)

const secret = "0123456789abcdef0123456789abcdef"

func newKey(t *testing.T, secret, purpose string) *sealed.Key {
	t.Helper()
	key, err := sealed.NewKey([]byte(secret), purpose)
	if err != nil {
		t.Fatal(err)
	}
	return key
}

func TestVersion1StillOpens(t *testing.T) {
	var fixture struct {
		Secret, Purpose, Hash, Value string
		Parts                        []string
		Sealed                       []byte
	}
	text, err := os.ReadFile("testdata/sealed-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal(text, &fixture); err != nil {
		t.Fatal(err)
	}
	key := newKey(t, fixture.Secret, fixture.Purpose)
	if got := key.Hash(fixture.Parts...); got != fixture.Hash {
		t.Errorf("the hash is %s, want %s", got, fixture.Hash)
	}
	var got string
	if err := key.Open(fixture.Sealed, &got, fixture.Parts...); err != nil || got != fixture.Value {
		t.Errorf("opened %q, %v; want %q", got, err, fixture.Value)
	}
}

func TestOpensOnlyAsSealed(t *testing.T) {
	key := newKey(t, secret, "inbox")
	box, err := key.Seal("a link", "ab", "c")
	if err != nil || bytes.Contains(box, []byte("a link")) {
		t.Fatalf("sealed %q, %v", box, err)
	}
	var got string
	if err := key.Open(box, &got, "ab", "c"); err != nil || got != "a link" {
		t.Fatalf("opened %q, %v", got, err)
	}
	if key.Open(box, &got, "a", "bc") == nil || key.Hash("ab", "c") == key.Hash("a", "bc") {
		t.Error("two different contexts are taken for one")
	}
	for _, other := range []*sealed.Key{newKey(t, secret, "gate"), newKey(t, secret+"x", "inbox")} {
		if other.Open(box, &got, "ab", "c") == nil || other.Hash("a") == key.Hash("a") {
			t.Error("two different keys are taken for one")
		}
	}
	for i := range box {
		changed := bytes.Clone(box)
		changed[i] ^= 2
		if key.Open(changed, &got, "ab", "c") == nil || key.Open(box[:i], &got, "ab", "c") == nil {
			t.Errorf("it opens when changed or cut at byte %d", i)
		}
	}
	box[0] = 2
	if err := key.Open(box, &got, "ab", "c"); err == nil || !strings.Contains(err.Error(), "version") {
		t.Errorf("a later version gives %v", err)
	}
}

func TestShortSecretIsRefused(t *testing.T) {
	if _, err := sealed.NewKey(make([]byte, 15), "inbox"); err == nil {
		t.Error("15 bytes are accepted")
	}
}

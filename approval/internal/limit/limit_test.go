package limit_test

import (
	"fmt"
	"runtime"
	"testing"

	"github.com/macfly-go/tp/approval/internal/limit"
	. "github.com/macfly-go/tp/internal/test/testkit"
)

func TestMemoryIsBounded(t *testing.T) {
	var flows limit.PerKey
	before, _ := LiveMemory()
	busy := []byte("busy")
	flows.Take(busy, 1)
	for i := range 200_000 {
		if flows.Take(fmt.Append(nil, i), 1) > 0 || i%10_000 == 0 && flows.Take(busy, 1) == 0 {
			t.Fatalf("after %d keys, a new one was limited or the busy one was forgotten", i)
		}
	}
	after, _ := LiveMemory()
	runtime.KeepAlive(&flows)
	if after-before > 12<<20 {
		t.Errorf("the limiters take %d MiB", (after-before)>>20)
	}
}

package bench_test

import (
	"testing"
	"time"
)

// A side is one way to do a piece of work, given its number within the turn.
type side struct {
	name string
	do   func(i int)
}

// takeTurns gives each side a few milliseconds at a time, so that all meet the same
// machine and the same heap, and reports each one's time and its ratio to the first's.
// Before each round, prepare says how many pieces of work a turn has.
func takeTurns(b *testing.B, prepare func() int, sides ...side) {
	spent, pieces := make([]time.Duration, len(sides)), 0
	for round := 0; b.Loop(); round++ {
		n := prepare()
		pieces += n
		for turn := range sides {
			which, start := (round+turn)%len(sides), time.Now()
			for i := range n {
				sides[which].do(i)
			}
			spent[which] += time.Since(start)
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, s := range sides {
		b.ReportMetric(float64(spent[i])/float64(pieces), s.name+"-ns")
		if i > 0 {
			b.ReportMetric(float64(spent[i])/float64(spent[0]), s.name+"/"+sides[0].name)
		}
	}
}

func turnsOf(pieces int) func() int { return func() int { return pieces } }

package meter

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
	_ "github.com/ratelord/ratelord/internal/test/testenv/seeded"
)

var start = time.Unix(1e9, 0)

func TestNoSpanHoldsMoreThanTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var s Set
		var sent []time.Time
		now, toll := start, event.Charge{Name: "n", Limit: float64(rapid.IntRange(1, 20).Draw(t, "limit")), Span: time.Minute, Units: 1}
		for _, gap := range rapid.SliceOfN(rapid.IntRange(0, 9000), 30, 100).Draw(t, "gaps") {
			now = s.Fit(now.Add(time.Duration(gap)*time.Millisecond), &toll, 1, 0, 0).Until
			s.Charge(now, []event.Charge{toll})
			sent = append(sent, now)
			if first := len(sent) - 1 - int(toll.Limit); first >= 0 && now.Sub(sent[first]) <= toll.Span {
				t.Fatalf("%v requests and one more within %v", toll.Limit, now.Sub(sent[first]))
			}
		}
	})
}

func TestAnotherNodesChargesCount(t *testing.T) {
	var here, there Set
	toll := event.Charge{Name: "n", Limit: 10, Span: time.Minute, Units: 5}
	there.Charge(start, []event.Charge{toll, toll})
	here.SetPeers(start, []gossip.Peer{{Digest: gossip.Digest{Meters: there.Publish(start)}}}, 1, false)
	if wait := here.Fit(start, &toll, 1, 0, 0).Until.Sub(start); wait < time.Minute || wait > 63*time.Second {
		t.Fatalf("waits %v for a limit that another node has filled", wait)
	}
}

func TestKeysAreBounded(t *testing.T) {
	var s Set
	for i := range 2 * maxKeys {
		s.Charge(start, []event.Charge{{Name: "n", Key: fmt.Sprint(i), Span: time.Minute, Units: 1}})
	}
	if n := len(s.Meters["n"]); n > maxKeys+1 {
		t.Fatalf("%d meters", n)
	}
	if s.Forget(start.Add(2 * time.Minute)); len(s.Meters) > 0 {
		t.Fatal("idle meters are kept")
	}
}

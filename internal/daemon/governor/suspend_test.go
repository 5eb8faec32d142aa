package governor

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

func TestHeldRequestOutlastsASleep(t *testing.T) {
	r := newRig(t, "policies: []")
	r.call("ada", 1)
	// The last unit is in flight, and the next request waits to learn what it cost.
	inFlight := intent("ada", "a")
	inFlight.LikelyFree = true
	r.decide(inFlight)
	verdict := make(chan *event.Verdict)
	go func() {
		v, _ := r.Decide(t.Context(), intent("ada", "a"))
		verdict <- v
	}()
	<-r.held

	r.shift.Store(int64(time.Minute))
	r.each(func(acc *account, now time.Time) { acc.core.Tick(now) })
	limits := []event.Limits{{Resource: "core", Limit: 100, Remaining: 1, Reset: r.reset}}
	r.Settle(inFlight, event.Usage{Status: 304}, limits)
	if v := <-verdict; !v.Sends() {
		t.Fatalf("the sleep counted as waiting: %+v", v)
	}
}

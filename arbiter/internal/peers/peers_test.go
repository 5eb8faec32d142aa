package peers

import (
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

var start = time.Unix(1e9, 0)

func TestASilentNodeKeepsItsSpendingAndLosesItsDemand(t *testing.T) {
	var ps Peers
	ps.Hear(start, &gossip.Reply{Peers: []gossip.Peer{{Node: "b", Digest: gossip.Digest{Pools: []gossip.Pool{{Resource: "core", InFlight: 7,
		Windows: []gossip.Window{{Main: true}}, Members: []gossip.Member{{Agent: "a", Urgency: event.Normal, Used: 30, Eager: true}}}}}}}})
	current := func(time.Time) bool { return true }
	if p := ps.Pool(start, "core", 1000, current); p.Committed != 7 || !p.Members[0].Eager || ps.Others() != 1 {
		t.Fatalf("in touch: %+v", p)
	}
	later := start.Add(time.Minute)
	ps.Hear(later, &gossip.Reply{}) // the store has forgotten it
	if p := ps.Pool(later, "core", 1000, current); p.Committed != 10 || p.Members[0].Eager || p.Members[0].Used != 30 || ps.Others() != 0 {
		t.Fatalf("out of touch: %+v", p)
	}
}

func TestAGrantIsLessWhatWasSpentSinceItsClaim(t *testing.T) {
	ls, key := Leases{}, LeaseKey{Resource: "core"}
	ls.Grant(start, map[string]float64{key.String(): ls.Want(key, 1000, 1000, 0, 1)})
	want := ls.Want(key, 1000, 1000, 0, 1)
	ls.Take(key, 5)
	ls.Grant(start, map[string]float64{key.String(): want})
	if !ls.Cover(start, key, 15) || ls.Cover(start, key, 16) || ls.Cover(start.Add(gossip.LeaseLife), key, 1) {
		t.Fatalf("of a grant of %v, %+v is left", want, ls[key])
	}
}

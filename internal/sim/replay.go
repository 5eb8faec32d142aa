package sim

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/github"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// maxRows bounds a replay's agents; the rest share one row.
	maxRows = 1000
	// maxSurprises bounds the remembered costs that differed from their estimates.
	maxSurprises = 1 << 20
)

// A Scan visits recorded events, oldest first. Replay calls it twice.
type Scan func(visit func(*event.Record) error) error

// A Comparison sets what a policy file would have done beside what happened.
type Comparison struct {
	Intents int   `json:"intents"`
	Rows    []Row `json:"rows"`
	// Rules counts the holds and refusals of the replay by the rule or limit that made them.
	Rules map[string]*Tally `json:"rules"`
}

// A Row is one agent's intents.
type Row struct {
	Agent    string `json:"agent_id"`
	Intents  int    `json:"intents"`
	Recorded Tally  `json:"recorded"`
	Replayed Tally  `json:"replayed"`
}

// A Tally counts verdicts that were not plain approvals.
type Tally struct {
	Held        int     `json:"held"`
	HeldSeconds float64 `json:"held_seconds"`
	Denied      int     `json:"denied"`
}

func (t *Tally) count(v *event.Verdict) {
	switch v.Decision {
	case event.Deny:
		t.Denied++
	case event.Modified:
		t.Held, t.HeldSeconds = t.Held+1, t.HeldSeconds+v.Wait.Seconds()
	}
}

// A replay sends each recorded intent again, at its recorded time, to a model of the provider that has the recorded
// limits, windows and outside use. Clients are not modelled: none slows down or retries because of a new verdict.
type replay struct {
	agenda
	rules  *policy.Set
	owners map[string]*replayedOwner
	// costs holds what an intent really cost, where that was not its estimate.
	costs  map[string]float64
	models modelHistory
	// held has the intents whose hold has been played, by owner and id. One that moves to its real owner is recorded
	// again.
	held map[[2]string]bool
	rows map[string]*Row
	Comparison
}

type replayedOwner struct {
	*driver
	pools map[string]*counter
	// offset is how far GitHub's clock was ahead of the daemon's.
	offset time.Duration
	// answers took so long in all.
	elapsed time.Duration
	answers int
}

// Replay judges recorded traffic by other rules. It tells progress how many of all the records it has done.
func Replay(scan Scan, rules *policy.Set, progress func(done, total int)) (*Comparison, error) {
	r := &replay{rules: rules, owners: map[string]*replayedOwner{}, costs: map[string]float64{},
		rows:   map[string]*Row{},
		models: newModelHistory(), held: map[[2]string]bool{}}
	r.Rules, r.Rows = map[string]*Tally{}, []Row{}
	var done, total int
	var last uint64
	err := scan(func(record *event.Record) error {
		total, last = total+1, record.Seq
		r.study(record)
		return nil
	})
	if err == nil {
		err = scan(func(record *event.Record) error {
			if record.Seq <= last { // a running daemon has added more meanwhile
				r.runUntil(record.Time)
				r.play(record)
				done++
				progress(done, total)
			}
			return nil
		})
	}
	r.runUntil(r.now.Add(24 * time.Hour))
	for _, row := range slices.SortedFunc(maps.Values(r.rows), func(x, y *Row) int {
		return cmp.Or(cmp.Compare(y.Intents, x.Intents), cmp.Compare(x.Agent, y.Agent))
	}) {
		r.Rows, r.Intents = append(r.Rows, *row), r.Intents+row.Intents
	}
	return &r.Comparison, err
}

func (r *replay) owner(name string) *replayedOwner {
	if r.owners[name] == nil {
		r.owners[name] = &replayedOwner{driver: newDriver(&r.agenda, name, r.rules), pools: map[string]*counter{}}
	}
	return r.owners[name]
}

func (o *replayedOwner) pool(resource string) *counter {
	if o.pools[resource] == nil {
		o.pools[resource] = &counter{resource: resource, length: github.Pools.Spec(resource).Period}
	}
	return o.pools[resource]
}

func estimate(in *event.Intent) float64 {
	if in.LikelyFree {
		return 0
	}
	return in.Cost
}

// study learns what the model of GitHub needs from the record, which the replay may want before its time.
func (r *replay) study(record *event.Record) {
	in, u := record.Intent, record.Usage
	if servesModels(in.Owner) {
		r.models.study(record)
		return
	}
	if in.Owner == "" || u == nil || u.Outcome == event.Inferred {
		return
	}
	o := r.owner(in.Owner)
	if !u.Date.IsZero() {
		if o.offset = u.Date.Sub(record.Time).Round(time.Second); o.offset.Abs() <= 2*time.Second {
			o.offset = 0
		}
	}
	if record.Types.Has(event.UsageObserved) && !in.Declared {
		if u.Outcome == event.Answered {
			o.elapsed, o.answers = o.elapsed+u.Elapsed, o.answers+1
		}
		if u.Cost != estimate(in) && u.Refusal == 0 && u.Cache != event.CacheStale && len(r.costs) < maxSurprises {
			r.costs[in.ID] = u.Cost
		}
	}
	for _, l := range record.Limits {
		c, used := o.pool(l.Resource), l.Limit-l.Remaining
		seen := window{reset: l.Reset.Add(-o.offset), limit: l.Limit, used: max(0, used-u.Cost)}
		if c.limit = l.Limit; used > 0 &&
			(len(c.known) == 0 || seen.reset.Sub(c.known[len(c.known)-1].reset) > 2*time.Second) {
			c.known = append(c.known, seen)
			if length := seen.reset.Sub(record.Time); used <= 1 && length > time.Second {
				c.length = length.Round(time.Second)
			}
		}
	}
}

func (r *replay) play(record *event.Record) {
	in := record.Intent
	if in.Owner == "" || in.Resent > 0 && !record.Types.Has(event.UsageObserved) { // a request is asked for once
		return
	}
	owner := r.models.ownerOf(in)
	o, id := r.owner(owner), [2]string{owner, in.ID}
	played := r.held[id]
	if record.Types.Has(event.IntentDecided) {
		if delete(r.held, id); !in.Own && !record.Verdict.Shadow {
			r.row(in.Agent).Recorded.count(record.Verdict)
		}
	} else if record.Types.Has(event.IntentSubmitted) {
		r.held[id] = true
	}
	switch u := record.Usage; {
	case record.Types.Has(event.IntentSubmitted) && !in.Own && !played:
		again := *in
		again.Owner = owner
		r.submit(o, again)
	case servesModels(owner) && !in.Declared:
		r.models.play(record)
	case record.Types.Has(event.LimitsPolled):
		var limits []event.Limits
		for _, l := range record.Limits {
			limits = append(limits, o.pool(l.Resource).look(r.now))
		}
		o.account.Polled(r.now, &event.Intent{Owner: in.Owner}, r.now.Truncate(time.Second), limits)
	case !record.Types.Has(event.UsageObserved):
		return
	case in.Declared:
		o.account.Close(r.now, in.ID, in.Cost)
		o.pool(in.Resource).charge(r.now, u.Cost)
	case u.Outcome == event.Inferred || in.Own && u.Cost > 0:
		if c := o.pool(in.Resource); c.limit > 0 {
			w := c.current(r.now)
			w.used = min(w.limit, w.used+u.Cost)
		}
	}
	o.rearm()
}

func (r *replay) submit(o *replayedOwner, in event.Intent) {
	row := r.row(in.Agent)
	row.Intents++
	in.Urgency, in.SwitchedFrom = r.rules.Urgency(in.Agent, in.Urgency), ""
	o.submit(&in, func(v *event.Verdict) {
		if row.Replayed.count(v); v.Decision != event.Approve {
			rule := cmp.Or(v.Rule, v.Reason)
			r.Rules[rule] = cmp.Or(r.Rules[rule], &Tally{})
			r.Rules[rule].count(v)
		}
		if !v.Sends() || in.Declared || in.Shared {
			return
		}
		if servesModels(in.Owner) {
			u, limits := r.models.answer(r.now, &in)
			r.after(u.Elapsed, func() { o.settle(&in, u, limits, 0) })
			return
		}
		cost, surprising := r.costs[in.ID]
		if !surprising {
			cost = estimate(&in)
		}
		u, limits := o.pool(in.Resource).charge(r.now, cost)
		u.Elapsed = o.elapsed / time.Duration(max(1, o.answers))
		r.after(u.Elapsed, func() { o.settle(&in, u, limits, 0) })
	})
}

func (r *replay) row(agent string) *Row {
	if r.rows[agent] == nil {
		if len(r.rows) >= maxRows && agent != event.OtherAgent {
			return r.row(event.OtherAgent)
		}
		r.rows[agent] = &Row{Agent: agent}
	}
	return r.rows[agent]
}

package arbiter

import (
	"cmp"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// chargeLag is how much later than we do a provider may charge a call, and not refill meanwhile. Exact headers show
	// it.
	chargeLag = time.Second / 4
	// patientWait is the least for which each of many workers must wait before their calls may overrun the pace.
	patientWait = 30 * time.Second
)

// pace holds an agent that has no free run.
func (c *check) pace(p *pool, part *part) {
	now, w := c.now, c.w
	part.pace = share.Pace{}
	if part.fairRule == "" || w.in.LikelyFree || len(p.Windows) == 0 {
		return
	}
	if own, _, _ := p.budgets.reserves(now, w.in); own >= part.cost {
		return
	}
	supply, key := p.divide(now), p.KeyOf(w.in)
	if supply.Free < part.cost {
		return
	}
	s := p.Standing(&supply, key, w.in.Agent, part.cost)
	pace := p.Pace(&supply, &s, part.cost, w.since, w.shed)
	slow := obstacle{
		gate: gate{kind: paceGate, name: p.Resource}, member: key.Part, resource: p.Resource,
		units: part.cost, reason: event.RiskTooHigh, rule: part.fairRule, have: s.Room, why: pace.Why,
	}
	ahead := c.queue.ahead(w, slow.gate, slow.member)
	part.pace = pace
	if pace.Cause == 0 {
		if ahead > 0 && !w.announced && s.Room < ahead+part.cost {
			slow.until = now.Add(time.Millisecond)
			slow.why = p.Why(now, key) // room that has just opened is for those in line
			c.worst.consider(slow)
		}
		return
	}
	// All lines look again together, so that many cost little more than one.
	slow.until = p.Refill(now)
	slow.latest = p.Refill(now)
	slow.recheck = now.Add(supply.Life()).Truncate(supply.Life())
	slow.turn = slow.until
	if !pace.Next.IsZero() {
		slow.spacing = times.Seconds(pace.PerUnit.Seconds() * part.cost)
		// By the reset all is released, however slow the pace.
		slow.until = times.Earlier(pace.Next, p.Reset(now))
		if w.ticketed || !slow.until.After(now) && (ahead == 0 || w.announced) {
			return
		}
		slow.until = times.Later(slow.until, now.Add(time.Millisecond))
		slow.turn = times.Earlier(slow.until.Add(times.Seconds(pace.PerUnit.Seconds()*ahead)), slow.latest)
	}
	// A refusal would end a job. But many workers with little patience must not overrun, or they would drain the pool.
	overruns := pace.Urgent || pace.MayOverrun && w.in.DefaultWait && (ahead == 0 || w.in.MaxWait >= patientWait)
	if !overruns || w.outwaits(now, &slow) {
		c.worst.consider(slow)
	}
}

// bucket holds a request until a pool that refills all the time has its cost to spare. What urgent and lighter agents
// are waiting for is not to spare, which shares the refill max-min fairly.
func (c *check) bucket(p *pool, part *part, drawn float64) {
	now, w := c.now, c.w
	supply := p.divide(now)
	key := p.KeyOf(w.in)
	g := gate{kind: bucketGate, name: p.Resource}
	keep := p.Reserved(now, nil) - drawn
	if !p.Exact {
		keep += p.Rate() * chargeLag.Seconds()
	}
	if own, others, _ := p.budgets.reserves(now, w.in); own < part.cost {
		keep += others
	}
	if part.fairRule != "" {
		keep += p.BucketKeep(&supply, key, part.cost, w.shed, p.state.joined)
	}
	recent := p.Recent(&supply, key)
	for head := range c.queue.heads(g, w.in.Urgency) {
		if head != w && (head.in.Urgency > w.in.Urgency || p.Recent(&supply, p.KeyOf(head.in)) < recent) {
			keep += head.units
		}
	}
	ahead := c.queue.ahead(w, g, "")
	own := c.queue.waiting(lineKey{gate: g, agent: w.in.Agent, urgency: w.in.Urgency})
	if w.hasPlace(g) {
		own = 0
	}
	if until := p.Reaches(now, keep+own+part.cost); until.After(now) {
		until = times.Later(p.Reaches(now, keep+part.cost), now.Add(time.Millisecond))
		c.worst.consider(obstacle{
			gate: g, resource: p.Resource, units: part.cost, until: until,
			recheck: now.Add(time.Second).Truncate(time.Second),
			turn:    until.Add(times.Seconds(ahead / p.Rate())), spacing: times.Seconds(part.cost / p.Rate()),
			latest: now.Add(2 * p.Length()), reason: event.RiskTooHigh, rule: cmp.Or(part.fairRule, limitRule),
			have: max(0, p.Level(now)-keep), need: part.cost, why: share.Why{Cause: share.Refilling},
		})
	}
}

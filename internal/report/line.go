package report

import (
	"cmp"
	"math"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// What stands in for a dimension that an event does not have.
const (
	noAgent    = event.DaemonAgent
	noIdentity = "sentinel:unknown"
	noWorkload = "sentinel:system"
	noScope    = event.GlobalScope
)

// An Event is one line of GET /events. Each embedded part is nil unless the event's type has it; a decoded Event
// has those parts of which a field was present.
type Event struct {
	Seq      uint64    `json:"seq"`
	Time     time.Time `json:"time"`
	Type     string    `json:"event_type"`
	Agent    string    `json:"agent_id"`
	Identity string    `json:"identity_id"`
	Workload string    `json:"workload_id"`
	Scope    string    `json:"scope_id"`

	IntentID     string `json:"intent_id,omitempty"`
	Run          string `json:"run,omitempty"`
	Owner        string `json:"owner,omitempty"`
	Resource     string `json:"resource,omitempty"`
	Method       string `json:"method,omitempty"`
	Path         string `json:"path,omitempty"`
	Route        string `json:"route,omitempty"`
	SwitchedFrom string `json:"switched_from,omitempty"`
	// Reservation is the declared intent that this one draws on or, if Declared, renews.
	Reservation string `json:"reservation,omitempty"`
	Declared    bool   `json:"declared,omitempty"`
	// Resent counts the earlier tries of the request, which the provider refused.
	Resent int `json:"resent,omitempty"`
	// Times, with distinct=1, counts the events of which this is the newest.
	Times int `json:"times,omitempty"`

	*Request // intent_submitted, intent_decided
	*Verdict // intent_decided; intent_submitted if it is held
	*Usage   // usage_observed

	// Limits is in limits_observed and limits_polled.
	Limits []Limits `json:"limits,omitempty"`
	// Pool is in forecast_computed and risk_alert.
	Pool *Pool `json:"pool,omitempty"`

	Message string  `json:"message,omitempty"`
	From    string  `json:"from,omitempty"`
	To      string  `json:"to,omitempty"`
	Amount  float64 `json:"amount,omitempty"`
	Actor   string  `json:"actor,omitempty"`
}

// Request is what an intent asked for.
type Request struct {
	Urgency      string  `json:"urgency"`
	ExpectedCost float64 `json:"expected_cost"`
	// CostAdjustment is ExpectedCost less what was first asked for, where declared work settles for less.
	CostAdjustment  float64            `json:"cost_adjustment,omitempty"`
	MaxWaitSeconds  float64            `json:"max_wait_seconds"`
	DefaultWait     bool               `json:"default_wait,omitempty"`
	PageSize        int                `json:"page_size,omitempty"`
	Write           bool               `json:"is_write,omitempty"`
	Draws           map[string]float64 `json:"draws,omitempty"`
	LifetimeSeconds float64            `json:"lifetime_seconds,omitempty"`
}

// Verdict is a decision or, without Decision, why an intent is being held.
type Verdict struct {
	Decision    string  `json:"decision,omitempty"`
	Reason      string  `json:"reason"`
	Rule        string  `json:"rule"`
	RiskScore   float64 `json:"risk_score"`
	WaitSeconds float64 `json:"wait_seconds"`
	// Words is Reason in plain words: why the decision fell or, without one, what the intent waits for.
	Words string `json:"reason_words,omitempty"`
	// ExpectedTurn is for an intent being held, Retry and RetryAt for one that was denied.
	ExpectedTurn time.Time `json:"expected_turn,omitzero"`
	Retry        string    `json:"retry,omitempty"`
	RetryAt      time.Time `json:"retry_at,omitzero"`
	Switch       string    `json:"identity_switch,omitempty"`
	Stale        bool      `json:"stale,omitempty"`
	Shadow       bool      `json:"shadow,omitempty"`
	Matched      []string  `json:"matched,omitempty"`
	Shadowed     []string  `json:"shadowed,omitempty"`
	RiskWithout  float64   `json:"risk_without_intent"`
	Class        string    `json:"class,omitempty"`
	Remedy       string    `json:"remedy,omitempty"`
	Why          string    `json:"why,omitempty"`
	Advice       string    `json:"advice,omitempty"`
	Pools        []Pool    `json:"pools,omitempty"`
}

// Usage is what came of an intent.
type Usage struct {
	Outcome           string  `json:"outcome"`
	Status            int     `json:"status,omitempty"`
	Cost              float64 `json:"cost"`
	Estimated         bool    `json:"estimated,omitempty"`
	Saved             float64 `json:"saved"`
	Cache             string  `json:"cache,omitempty"`
	ElapsedSeconds    float64 `json:"elapsed_seconds,omitempty"`
	Refusal           string  `json:"refusal,omitempty"`
	Error             string  `json:"error,omitempty"`
	RetryAfterSeconds float64 `json:"retry_after_seconds,omitempty"`
	// Model is in the event of a model call's own pool.
	Model *ModelCall `json:"model_call,omitempty"`
}

// Limits is the provider's word on a pool. Reset is in epoch seconds, as in GET /status.
type Limits struct {
	Resource  string  `json:"resource"`
	Limit     float64 `json:"limit"`
	Remaining float64 `json:"remaining"`
	Reset     int64   `json:"reset"`
	// PeriodSeconds marks a bucket, which regains Limit in that time and is full at Reset.
	PeriodSeconds float64 `json:"period_seconds,omitempty"`
}

// Pool is a pool as it stood.
type Pool struct {
	Limits
	Committed float64      `json:"committed"`
	Forecast  api.Forecast `json:"forecast"`
	// Refills says that the pool is a bucket, which is full again at Reset.
	Refills bool `json:"refills,omitempty"`
}

var (
	outcomeNames = map[event.Outcome]string{
		event.Answered: "answered", event.Failed: "failed", event.Lost: "lost", event.Abandoned: "abandoned",
		event.Unsent: "unsent", event.Reported: "reported", event.Expired: "expired", event.Inferred: "inferred",
		event.Moved: "moved",
	}
	refusalNames = map[event.Refusal]string{
		event.RefusedQuota: "quota", event.RefusedPace: "secondary_limit", event.RefusedCreation: "content_creation",
		event.RefusedBilling: "billing",
	}
	retryNames = map[event.Retry]string{
		event.RetryShortly: "shortly", event.RetryAfterReset: "after_reset", event.RetryNever: "never",
	}
)

// eventOf gives the event of one type in a record.
func eventOf(r *event.Record, t event.Type) Event {
	in := r.Intent
	e := Event{
		Seq: r.Seq + uint64((r.Types & (t - 1)).Count()), Time: printable(r.Time), Type: t.String(),
		Agent: cmp.Or(in.Agent, noAgent), Identity: cmp.Or(in.Identity, noIdentity),
		Workload: cmp.Or(in.Workload, noWorkload), Scope: cmp.Or(in.Scope, noScope),
		IntentID: in.ID, Run: in.Run, Owner: in.Owner, Resource: in.Resource,
		Method: in.Method, Path: in.Path, Route: in.Route,
		SwitchedFrom: in.SwitchedFrom, Reservation: in.Reservation, Declared: in.Declared, Resent: in.Resent,
	}
	switch t {
	case event.IntentSubmitted, event.IntentDecided:
		e.Request = requestOf(in)
		if r.Verdict != nil && (t == event.IntentDecided || !r.Types.Has(event.IntentDecided)) {
			e.Verdict = verdictOf(r.Verdict, r.Time)
		}
	case event.UsageObserved:
		if r.Usage != nil {
			e.Usage = usageOf(r.Usage)
			e.Model = modelCallOf(in, r.Usage)
		}
	case event.LimitsObserved, event.LimitsPolled:
		for _, l := range r.Limits {
			e.Limits = append(e.Limits,
				Limits{l.Resource, finite(l.Limit), finite(l.Remaining), epoch(l.Reset), l.Period.Seconds()})
		}
	default:
		if r.Pool != nil {
			e.Pool = new(poolOf(*r.Pool, r.Time))
		}
		if n := r.Notice; n != nil {
			e.Message = n.Message
			e.From = n.From
			e.To = n.To
			e.Amount = finite(n.Amount)
			e.Actor = n.Actor
		}
	}
	return e
}

func requestOf(in *event.Intent) *Request {
	request := &Request{Urgency: in.Urgency.String(), ExpectedCost: finite(in.Cost),
		MaxWaitSeconds: in.MaxWait.Seconds(),
		CostAdjustment: finite(in.Adjustment), DefaultWait: in.DefaultWait, PageSize: in.PageSize, Write: in.Write,
		LifetimeSeconds: in.Lifetime.Seconds()}
	if len(in.Draws) > 0 {
		request.Draws = map[string]float64{}
	}
	for resource, units := range in.Draws {
		request.Draws[resource] = finite(units)
	}
	return request
}

func verdictOf(v *event.Verdict, at time.Time) *Verdict {
	verdict := &Verdict{Decision: v.Decision, Reason: v.Reason, Rule: v.Rule, RiskScore: finite(v.Risk),
		WaitSeconds: v.Wait.Seconds(),
		Switch:      v.Switch, Stale: v.Stale, Shadow: v.Shadow, Matched: v.Matched, Remedy: v.Remedy, Why: v.Why,
		Advice: v.Advice}
	verdict.RiskWithout = finite(v.Risk - v.AddedRisk)
	verdict.Class = v.Class
	verdict.Shadowed = v.Shadowed
	if v.Decision == "" {
		verdict.Words = event.WaitsFor(v.Reason)
		verdict.ExpectedTurn = printable(v.RetryAt)
	} else {
		verdict.Words = event.Because(v.Reason)
		verdict.Retry, verdict.RetryAt = retryNames[v.Retry], printable(v.RetryAt)
	}
	for _, p := range v.Pools {
		verdict.Pools = append(verdict.Pools, poolOf(p, at))
	}
	return verdict
}

func usageOf(u *event.Usage) *Usage {
	return &Usage{Outcome: outcomeNames[u.Outcome], Status: u.Status, Cost: finite(u.Cost), Estimated: u.Estimated,
		Saved: finite(u.Saved), Cache: u.Cache,
		ElapsedSeconds: u.Elapsed.Seconds(), Refusal: refusalNames[u.Refusal], Error: u.Error,
		RetryAfterSeconds: u.RetryAfter.Seconds()}
}

func poolOf(p event.PoolState, at time.Time) Pool {
	f := p.Forecast
	pool := Pool{Limits: Limits{Resource: p.Resource, Limit: finite(p.Limit), Remaining: finite(p.Remaining),
		Reset: epoch(p.Reset)}, Committed: finite(p.Committed),
		Forecast: api.Forecast{BurnRate: finite(f.BurnRate), BurnStdDev: finite(f.BurnStdDev),
			PExhaustion: finite(f.PExhaustion)}}
	pool.Refills = pools.Describe(p.Resource).Kind == pools.Bucket
	if p.Limit > 0 { // an unknown pool has no forecast, and its zeros must not read as "dry now"
		pool.Forecast.P50 = orNull(f.P50)
		pool.Forecast.P90 = orNull(f.P90)
		pool.Forecast.P99 = orNull(f.P99)
		if !p.Reset.IsZero() {
			pool.Forecast.Margin = orNull(f.P99 - p.Reset.Sub(at).Seconds())
		}
	}
	return pool
}

func orNull(f float64) *float64 {
	if math.IsInf(f, 0) || math.IsNaN(f) {
		return nil
	}
	return &f
}

// finite and printable keep one absurd value from making a whole answer unprintable as JSON.
func finite(f float64) float64 {
	if math.IsInf(f, 0) || math.IsNaN(f) {
		return 0
	}
	return f
}

func printable(t time.Time) time.Time {
	if t = t.UTC(); t.Year() < 1 || t.Year() > 9999 {
		return time.Time{}
	}
	return t
}

func epoch(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.Round(time.Second).Unix()
}

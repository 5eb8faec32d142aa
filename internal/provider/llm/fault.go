package llm

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// An Error is what an answer says went wrong. One inside a stream has neither Status nor Header.
type Error struct {
	Status     int
	Header     http.Header
	Type, Code string
	// Message is in lower case. It may quote the prompt, so it is only ever matched.
	Message string

	// wait is what the body asks for, and daily says that it names a quota of a day.
	wait  time.Duration
	daily bool
}

func (e *Error) visit(field []byte, value scalar) {
	switch string(field) {
	case "type", "status":
		e.Type = cmp.Or(value.text(), e.Type)
	case "code", "details.error_code", "details[].reason":
		e.Code = cmp.Or(value.text(), e.Code)
	case "message":
		e.Message = strings.ToLower(value.text())
	case "resets_in_seconds":
		n, _ := value.count()
		e.wait = seconds(n)
	case "details[].retryDelay":
		e.wait, _ = time.ParseDuration(value.text()) // 0 stands for none
	case "details[].violations[].quotaId":
		e.daily = e.daily || strings.Contains(value.text(), "PerDay") || strings.Contains(value.text(), "Daily")
	}
}

func (e *Error) found() bool { return e.Type != "" || e.Code != "" || e.Message != "" }

// Mentions reports whether the message has any of these phrases.
func (e *Error) Mentions(phrases ...string) bool {
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(e.Message, phrase) })
}

// A Fault is a class of error. It goes into the ledger, which the provider's own words must not.
type Fault string

// The faults.
const (
	RateLimited Fault = "rate_limit"         // waiting helps
	PlanUsedUp  Fault = "subscription_limit" // a subscription's hours or week
	Overloaded  Fault = "overloaded"         // the provider's trouble, not the account's
	Billing     Fault = "billing"            // no credit, or a spending limit
	TooLarge    Fault = "too_large"          // more than a full bucket holds
	Other       Fault = "error"
)

const (
	// shortestPause follows a rate limit that names no time. The buckets, not the pause, set the pace after it.
	shortestPause = time.Second
	longestPause  = 24 * time.Hour
	// dailyPause follows a quota of a day that names no end, or a wrong one. Probes find the real one.
	dailyPause = time.Hour
	// longestRefill is more than any bucket of a minute can ask for.
	longestRefill = 2 * time.Minute
)

// evidence is what an answer's headers show beside its error.
type evidence struct {
	buckets []Bucket
	plan    *Plan
	date    time.Time
}

// judge notes an error: its class, what it covers, and whether the call may be sent again.
func (p *Provider) judge(u *event.Usage, c *call, e *Error, shown evidence) {
	fault := p.api.Fault(e)
	if fault == RateLimited && p.pools.tooLarge(c, p.estimator.estimate(c, p.now()).leastInput) {
		fault = TooLarge
	}
	u.Error = string(fault)
	switch fault {
	case Billing:
		u.Refusal, u.Covers = event.RefusedBilling, event.CoversRequest
	case Overloaded:
		u.Heavy = true // one model's load is no outage of the others
	case RateLimited, PlanUsedUp:
		u.RetryAfter = min(max(e.retryAfter(shown.date), shortestPause), longestPause)
		u.Resend = e.Status == http.StatusTooManyRequests && e.Header.Get("X-Should-Retry") != "false"
		u.MayProbe = true
		if fault == PlanUsedUp {
			reachOfPlan(u, shown)
		} else {
			p.reach(u, c, e, shown.buckets)
		}
		c.refused = true
	case TooLarge, Other:
	}
}

// reach holds back no more than the answer gives a reason for. What is held too narrowly costs another refusal,
// which its caller does not see.
func (p *Provider) reach(u *event.Usage, c *call, e *Error, buckets []Bucket) {
	if short := p.shortBucket(c, e, buckets); short != nil {
		u.Refusal, u.Covers = event.RefusedQuota, event.CoversRequest // smaller calls may still fit
		if short.Remaining < 1 {
			u.Covers, u.CoveredPool = event.CoversPool, short.Resource
		}
		return
	}
	u.Refusal, u.Covers = event.RefusedPace, event.CoversGroup
	switch {
	case e.daily:
		u.Refusal, u.Covers = event.RefusedQuota, event.CoversPool
	case c.Tier != "":
		u.CoveredGroup = c.tierGroup()
	case c.roughTokens()+c.carried >= shortPrompt || u.RetryAfter > longestRefill:
		u.CoveredGroup = c.sizeGroup()
	case c.holder.workspace != "":
		u.CoveredGroup = c.workspaceGroup()
	default:
		u.Covers = event.CoversPool // of requests, on which all of this model's calls draw
	}
}

// shortBucket returns the emptiest bucket that may have lacked room for the call, or nil.
func (p *Provider) shortBucket(c *call, e *Error, buckets []Bucket) (short *Bucket) {
	const underestimate = 2
	needs := p.amounts(c, c.likely(p.estimator.estimate(c, p.now())).Tokens)
	blamesTokens := e.Mentions("tokens per")
	for i := range buckets {
		b := &buckets[i]
		lacks := b.Remaining < 1
		if b.Unit != pools.Requests {
			lacks = blamesTokens || b.Remaining-b.Rounding < underestimate*needs[b.Unit].units && b.Remaining < b.Limit
		}
		if lacks && (short == nil || b.Remaining/b.Limit < short.Remaining/short.Limit) {
			short = b
		}
	}
	return short
}

// reachOfPlan holds the whole subscription unless the headers show that its own windows have room. Then the limit is
// one of this model's.
func reachOfPlan(u *event.Usage, shown evidence) {
	u.Refusal = event.RefusedQuota
	u.Covers = event.CoversGroup
	u.CoveredGroup = planGroup
	plan := shown.plan
	if plan == nil {
		return
	}
	end := plan.fullUntil()
	if end.IsZero() && len(plan.Windows) > 0 {
		u.Covers, u.CoveredGroup = event.CoversPool, ""
	}
	if end = cmp.Or(end, plan.Reset); !end.IsZero() {
		u.RetryAfter = min(max(u.RetryAfter, end.Sub(shown.date)), longestPause)
	}
}

// waitInMessage finds OpenAI's "try again in 4.054s", Gemini's "retry in 41.3s" and Azure's "retry after 6 seconds".
var waitInMessage = regexp.MustCompile(`(?:try again|retry) (?:in|after) ((?:[0-9.]+ ?(?:ms|h|m|s))+)`)

func (e *Error) retryAfter(date time.Time) time.Duration {
	if ms, ok := Number(e.Header, "Retry-After-Ms"); ok {
		return seconds(ms / 1000)
	}
	if s, ok := Number(e.Header, "Retry-After"); ok {
		return seconds(s)
	}
	if at, err := http.ParseTime(e.Header.Get("Retry-After")); err == nil {
		return at.Sub(date)
	}
	wait := e.wait
	if found := waitInMessage.FindStringSubmatch(e.Message); found != nil {
		written, _ := time.ParseDuration(strings.ReplaceAll(found[1], " ", "")) // 0 stands for none
		wait = max(wait, written)
	}
	if e.daily {
		return max(wait, dailyPause)
	}
	return wait
}

// seconds stops at longestPause, so that no figure overflows.
func seconds(n float64) time.Duration {
	return time.Duration(min(n, longestPause.Seconds()) * float64(time.Second))
}

package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"
)

// An Intent declares work. Agent, Identity, Workload and Scope are required.
type Intent struct {
	Agent string
	// Identity is a registered name, or the id that the daemon gave a credential it saw in traffic.
	Identity string
	Workload string
	// Scope is "repo:owner/name", "org:name" or "global".
	Scope string
	// Urgency is "high", "normal" or "background". The default is normal.
	Urgency string
	// ExpectedCost is in the workload's units. With 0 the daemon uses the workload's average.
	ExpectedCost float64
	// Duration is how long the reservation lasts without a keep-alive. With 0 the daemon chooses.
	Duration time.Duration
	// Pools is what one unit takes from each resource, in place of the policy file's entry for the workload.
	Pools map[string]float64
}

// A Denial is the error for work that may not start, or may not go on.
type Denial struct {
	// IntentID is for `ratelord explain`.
	IntentID string
	// Reason is the daemon's, such as "defer_until_reset", or "daemon_unavailable" if it gave none.
	// In that case the Denial also matches ErrUnavailable.
	Reason string
	Rule   string
	// RetryAt is when to ask again. It is zero if the daemon named no time.
	RetryAt time.Time

	cause error
}

func (d *Denial) Error() string {
	message := "ratelord: denied: " + d.Reason
	if d.Rule != "" {
		message += " (" + d.Rule + ")"
	}
	if !d.RetryAt.IsZero() {
		message += "; ask again at " + d.RetryAt.Format(time.RFC3339)
	}
	if d.cause != nil {
		message += ": " + d.cause.Error()
	}
	return message
}

// Unwrap returns why the daemon was unavailable, if it was.
func (d *Denial) Unwrap() error { return d.cause }

// A Grant is leave to work, until the function it was given to returns. It is safe for concurrent use.
type Grant struct {
	// IntentID is empty if the daemon was unavailable and the client failed open.
	IntentID string
	// IdentitySwitch, unless empty, names the identity that the quota was reserved on. The work must use it.
	IdentitySwitch string

	client  *Client
	intent  intentBody
	stop    context.CancelCauseFunc
	settled atomic.Bool
}

// Guard asks for the intent, waits as long as the daemon says, runs work and returns its error.
// If the intent is denied, work does not run and the error is a [*Denial]. So it is when the daemon is
// unavailable, unless the client fails open.
//
// However work ends, what is left of the reservation returns to the pool. Requests that drew on it
// through the proxy stay counted; use [Grant.Report] for any others.
func (c *Client) Guard(ctx context.Context, in Intent, work func(context.Context, *Grant) error) error {
	body := intentBody{
		Agent: in.Agent, Identity: in.Identity, Workload: in.Workload, Scope: in.Scope,
		Urgency:      cmp.Or(in.Urgency, "normal"),
		ExpectedCost: in.ExpectedCost, DurationHint: in.Duration.Seconds(), Pools: in.Pools,
	}
	v, err := c.ask(ctx, body)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	g := &Grant{IntentID: v.IntentID, IdentitySwitch: v.Modifications.IdentitySwitch, client: c, intent: body,
		stop: stop}
	defer g.release(context.WithoutCancel(ctx))
	if err := v.wait(ctx); err != nil {
		return err
	}
	err = work(ctx, g)
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		return context.Cause(ctx) // says why, if a keep-alive was denied
	}
	return err
}

// Apply makes a request that goes through the proxy draw on the reservation.
func (g *Grant) Apply(h http.Header) {
	if g.IntentID != "" {
		h.Set("X-Ratelord-Intent", g.IntentID)
		h.Set("X-Ratelord-Agent", g.intent.Agent)
	}
}

// KeepAlive makes the reservation last another Duration and adds moreCost to it, which may be 0.
// It waits if the daemon says so. An error, such as a [*Denial], ends the work: its context is cancelled.
func (g *Grant) KeepAlive(ctx context.Context, moreCost float64) error {
	if g.IntentID == "" {
		return nil
	}
	body := g.intent
	body.Renews, body.ExpectedCost = g.IntentID, moreCost
	v, err := g.client.ask(ctx, body)
	if err == nil {
		err = v.wait(ctx)
	}
	if err != nil {
		g.stop(err)
	}
	return err
}

// Report ends the reservation with the cost of the whole work, in the workload's units, whether it
// went through the proxy or not. Call it once, last.
func (g *Grant) Report(ctx context.Context, cost float64) error {
	if g.IntentID == "" {
		return nil
	}
	err := g.client.call(ctx, http.MethodPost, "/usage", map[string]any{"intent_id": g.IntentID, "cost": cost}, nil)
	if err == nil {
		g.settled.Store(true)
	}
	return err
}

// release only logs a failure: the work is done, and the reservation runs out by itself.
func (g *Grant) release(ctx context.Context) {
	if g.settled.Load() {
		return
	}
	if err := g.Report(ctx, 0); err != nil {
		g.client.log.Warn("ratelord: reservation not released", "intent_id", g.IntentID, "error", err)
	}
}

type intentBody struct {
	Agent        string             `json:"agent_id"`
	Identity     string             `json:"identity_id"`
	Workload     string             `json:"workload_id"`
	Scope        string             `json:"scope_id"`
	Urgency      string             `json:"urgency"`
	ExpectedCost float64            `json:"expected_cost,omitempty"`
	DurationHint float64            `json:"duration_hint,omitempty"`
	Pools        map[string]float64 `json:"pools,omitempty"`
	Renews       string             `json:"renews,omitempty"`
}

type verdict struct {
	IntentID      string    `json:"intent_id"`
	Decision      string    `json:"decision"`
	Reason        string    `json:"reason"`
	Rule          string    `json:"rule"`
	RetryAt       time.Time `json:"retry_at"`
	Modifications struct {
		WaitSeconds    float64 `json:"wait_seconds"`
		IdentitySwitch string  `json:"identity_switch"`
	} `json:"modifications"`
}

// ask returns an approval, which is empty if the client failed open.
func (c *Client) ask(ctx context.Context, body intentBody) (verdict, error) {
	var v verdict
	err := c.call(ctx, http.MethodPost, "/intent", body, &v)
	if err == nil {
		switch v.Decision {
		case "approve", "approve_with_modifications":
			return v, nil
		case "deny":
			return verdict{}, &Denial{IntentID: v.IntentID, Reason: v.Reason, Rule: v.Rule, RetryAt: v.RetryAt}
		}
		err = c.unavailable(fmt.Errorf("its decision %q is not one that this client knows", v.Decision))
	}
	if !errors.Is(err, ErrUnavailable) {
		return verdict{}, err
	}
	log := c.log.With("event", "client_error", "workload_id", body.Workload, "error", err)
	if c.failOpen {
		log.Warn("ratelord: going ahead without a decision")
		return verdict{}, nil
	}
	log.Error("ratelord: denied for want of a decision")
	return verdict{}, &Denial{Reason: "daemon_unavailable", cause: err}
}

func (v verdict) wait(ctx context.Context) error {
	select {
	case <-time.After(time.Duration(v.Modifications.WaitSeconds * float64(time.Second))):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

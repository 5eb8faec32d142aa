package identity

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/upstream"
	"github.com/ratelord/ratelord/internal/util/suspend"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// maxCalls bounds the lookups and polls in flight. It is below the 100 that a provider may allow one owner.
	maxCalls    = 64
	callTimeout = 15 * time.Second
	maxBody     = 1 << 20
)

// An ownCall is a request of the daemon's own.
type ownCall struct {
	intent    *event.Intent
	request   *http.Request
	server    *server
	described provider.Call
}

// An answer is what came of an ownCall. If err is set, only usage is valid.
type answer struct {
	usage  event.Usage
	limits []event.Limits
	body   []byte
	// rejected says that the credential was not accepted.
	rejected bool
	// said describes an answer that was not the one hoped for.
	said string
	err  error
}

func newCall(c *credential, workload string, r *http.Request) ownCall {
	asked := provider.Request{Method: r.Method, URL: r.URL, Header: r.Header}
	asked.Credential = c.server.provider.Credential(r.Header)
	asked.Credential.Kind = c.kind
	described, _ := c.server.provider.Describe(asked) // only a body can fail
	resource := described.Draws[0].Pool
	if c.server.accounts != nil {
		resource = c.server.accounts.MainResource()
	}
	return ownCall{request: r, server: c.server, described: described, intent: &event.Intent{
		Agent: event.DaemonAgent, Identity: c.id, Workload: workload, Scope: event.GlobalScope, Urgency: event.Normal,
		Resource: resource, Cost: described.Draws[0].Units, Method: r.Method, Path: r.URL.Path,
		Route: described.Route, Write: described.Write, Own: true,
	}}
}

// send goes straight to the transport, so no redirect takes a token elsewhere.
func (d *Directory) send(ctx context.Context, call ownCall, authorization string) answer {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer suspend.AfterFunc(callTimeout, func() { cancel(context.DeadlineExceeded) }).Stop()
	var sent atomic.Bool
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { sent.Store(true) }})
	req := call.request
	if authorization != "" {
		req.Header.Set("Authorization", authorization)
	}

	start := suspend.Now()
	res, err := d.transport.RoundTrip(req.WithContext(ctx))
	elapsed := max(0, suspend.Now().Sub(start))
	if err != nil {
		a := answer{usage: event.Usage{Outcome: event.Failed, Elapsed: elapsed}}
		if sent.Load() {
			a.usage.Outcome = event.Lost
			a.usage.Cost = call.intent.Cost
		}
		a.err = fmt.Errorf("cannot reach %s: %s. %s", call.server.host, safe(err.Error()), upstream.Advice(err))
		return a
	}
	defer res.Body.Close()

	var a answer
	if a.body, err = io.ReadAll(io.LimitReader(res.Body, maxBody)); err != nil {
		a.err = fmt.Errorf("%s broke off its answer: %s", call.server.host, safe(err.Error()))
	}
	shown := provider.Answer{Status: res.StatusCode, Header: res.Header, Head: a.body, Elapsed: elapsed}
	reading := call.server.provider.Read(&call.described, shown)
	a.usage = reading.Usage
	a.rejected = reading.Rejected
	a.limits = reading.Limits
	if len(a.limits) > 0 {
		call.server.limited.Store(true)
	}
	if call.server.accounts == nil {
		return a
	}
	a.said = fmt.Sprintf("%s answered %d", call.server.accounts.Title(), res.StatusCode)
	if reason := call.server.accounts.ReadError(a.body); reason != "" && res.StatusCode >= http.StatusMultipleChoices {
		a.said += fmt.Sprintf(" (%.200s)", safe(reason))
	}
	return a
}

// sendAs sends a free call whose owner is known, if the governor lets it.
func (d *Directory) sendAs(ctx context.Context, owner string, call ownCall, authorization string) answer {
	call.intent.Owner = owner
	verdict, err := d.governor.Decide(ctx, call.intent)
	if err != nil {
		return answer{err: err}
	}
	if !verdict.Sends() {
		return answer{err: fmt.Errorf("calls for %s are held back (%s); try again later", owner, verdict.Reason)}
	}
	a := d.send(ctx, call, authorization)
	d.governor.Settle(call.intent, a.usage, nil)
	return a
}

// withSlot runs work once a slot is free, or not at all if the Directory closes first.
func (d *Directory) withSlot(work func()) {
	select {
	case d.calls <- struct{}{}:
		defer func() { <-d.calls }()
		work()
	case <-d.ctx.Done():
	}
}

func (a answer) is(status int) bool { return a.err == nil && a.usage.Status == status }

// transient reports a failure that says nothing of the credential.
func (a answer) transient() bool {
	return a.err != nil || a.usage.Refusal != 0 || a.usage.Status >= http.StatusInternalServerError
}

func (a answer) failure() error { return cmp.Or(a.err, errors.New(a.said)) }

// until converts a time on the provider's clock into a wait.
func (a answer) until(t time.Time) time.Duration {
	if a.usage.Date.IsZero() {
		return time.Until(t)
	}
	return t.Sub(a.usage.Date)
}

// pause is how long the provider wants to be left alone after this answer.
func (a answer) pause() time.Duration {
	if a.usage.Refusal != 0 && a.usage.RetryAfter == 0 {
		return time.Minute
	}
	return a.usage.RetryAfter
}

// backoff doubles from 5 seconds to about 10 minutes.
func backoff(failures int) time.Duration { return 5 * time.Second << min(failures, 7) }

// safe makes someone else's text fit for an error.
func safe(s string) string { return text.Printable(provider.Redact(s)) }

package access

import (
	"context"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// In each period the ledger gets a refusal once, and only so many of one client's and of all.
	denialPeriod     = time.Minute
	recordsPerClient = 20
	recordsPerPeriod = 200

	// Each wrong secret of a client's in the period makes the next wait a step longer for its answer.
	delayStep    = 100 * time.Millisecond
	longestDelay = 2 * time.Second
	maxClients   = 1024
	// maxDelayed bounds the connections that are kept waiting, which would otherwise crowd out the right secrets.
	maxDelayed = 128

	maxDetailBytes = 400
)

// A Denial is a refusal, and whom it met. Agent and Run are as the caller claimed them.
type Denial struct {
	Refusal
	Agent, Run string
	// Client is an address, and What is what it wanted, such as "a login".
	Client, What string
}

// Deny records a denial. For a wrong secret it then waits, unless ctx ends. A right one never comes here, so guessing
// locks nobody out.
func (k *Keeper) Deny(ctx context.Context, d Denial) {
	if host, _, err := net.SplitHostPort(d.Client); err == nil {
		d.Client = host
	}
	d.Agent = k.fit(d.Agent, maxNameBytes)
	d.Run = k.fit(d.Run, maxNameBytes)
	d.What = k.fit(d.What, maxDetailBytes)
	d.Reason = k.fit(d.Reason, maxDetailBytes)
	record, delay := k.denials.weigh(time.Now(), d)
	if k.OnDenial != nil {
		k.OnDenial(d.Cause, record)
	}
	if delay == 0 {
		return
	}
	defer k.denials.endDelay()
	select {
	case <-ctx.Done():
	case <-time.After(delay):
	}
}

// fit makes a caller's text fit for the ledger.
func (k *Keeper) fit(s string, limit int) string {
	if s != "" && k.current.Load().isSecret(s) {
		return "(a secret)"
	}
	s = text.Printable(provider.Redact(s))
	return strings.ToValidUTF8(s[:min(len(s), limit)], "")
}

// denials are those of the present period.
type denials struct {
	mu       sync.Mutex
	began    time.Time
	recorded map[Denial]bool
	clients  map[string]tally
	// skipped counts those that the ledger has been spared since its last.
	skipped int
	delayed int
}

type tally struct{ records, wrongSecrets int }

// weigh returns the record for the ledger, if any. A delay that it gives is due endDelay.
func (ds *denials) weigh(now time.Time, d Denial) (record *event.Record, delay time.Duration) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if now.Sub(ds.began) >= denialPeriod {
		ds.began = now
		ds.recorded = map[Denial]bool{}
		ds.clients = map[string]tally{}
	}
	key := d.Client
	if _, known := ds.clients[key]; !known && len(ds.clients) >= maxClients {
		key = "" // the rest count as one
	}
	client := ds.clients[key]
	if ds.recorded[d] || client.records >= recordsPerClient || len(ds.recorded) >= recordsPerPeriod {
		ds.skipped++
	} else {
		record = d.record(ds.skipped)
		ds.recorded[d] = true
		ds.skipped = 0
		client.records++
	}
	if d.Cause == WrongSecret && ds.delayed < maxDelayed {
		ds.delayed++
		client.wrongSecrets++
		delay = min(time.Duration(client.wrongSecrets)*delayStep, longestDelay)
	}
	ds.clients[key] = client
	return record, delay
}

func (ds *denials) endDelay() {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	ds.delayed--
}

func (d Denial) record(skipped int) *event.Record {
	who := d.Client
	if d.Agent != "" {
		who = d.Agent + " at " + d.Client
	}
	return &event.Record{
		Types:  event.AccessDenied,
		Intent: &event.Intent{Agent: d.Agent, Run: d.Run},
		Notice: &event.Notice{
			Message: fmt.Sprintf("refused %s for %s: %s", d.What, who, d.Reason),
			From:    d.Client, To: string(d.Cause), Amount: float64(skipped),
		},
	}
}

// Package identity names credentials, learns whose pools they draw on, polls those pools, and keeps the
// credentials that an operator has registered.
package identity

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// Governor is what a Directory needs of the governor.
type Governor interface {
	Rules() *policy.Set
	Decide(context.Context, *event.Intent) (*event.Verdict, error)
	Settle(in *event.Intent, u event.Usage, limits []event.Limits) (atMost float64, exact bool)
	Lookup(in *event.Intent) (settle func(owner string, u event.Usage, limits []event.Limits), err error)
	Stale(owner, resource string) bool
	Polled(in *event.Intent, date time.Time, limits []event.Limits)
	Due() []string
	Note(*event.Record) error
	Owner(identity string) (string, bool)
}

// Options configure a Directory.
type Options struct {
	DataDir   string
	Governor  Governor
	Transport http.RoundTripper
	// Hosts are the governed hosts, in lower case. No other host is ever called.
	Hosts []string
	// Provider gives the provider of each.
	Provider func(host string) provider.Provider
	// OwnCalls allows lookups and polls. Without it only Add and minting call upstream.
	OwnCalls bool
	// Key is the fingerprint key; that of LoadKey if nil.
	Key    []byte
	Logger *slog.Logger
}

// A Directory knows the credentials in use. It is safe for concurrent use.
type Directory struct {
	governor  Governor
	transport http.RoundTripper
	ownCalls  bool
	log       *slog.Logger
	servers   atomic.Pointer[servers]
	key       atomic.Pointer[[]byte]

	// Requests read these maps without a lock. Whoever changes them holds mu.
	byToken sync.Map // secretKey → *credential
	byID    sync.Map // string → *credential
	tasks   sync.Map // taskKey → *task

	mu sync.Mutex
	// count is that of all credentials, and unknown that of the new ones admitted since the last sweep.
	count, unknown int

	// registryMu is taken before mu.
	registryMu sync.Mutex
	store      *store

	calls   chan struct{} // a slot for each lookup or poll in flight
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup
}

// Open loads the registered identities and starts polling. It calls nothing upstream.
func Open(o Options) (*Directory, error) {
	var err error
	if o.Key == nil {
		if o.Key, err = LoadKey(o.DataDir); err != nil {
			return nil, err
		}
	}
	d := &Directory{
		governor: o.Governor, transport: o.Transport, ownCalls: o.OwnCalls,
		log:   cmp.Or(o.Logger, slog.New(slog.DiscardHandler)),
		calls: make(chan struct{}, maxCalls),
	}
	d.key.Store(&o.Key)
	d.servers.Store(&servers{})
	d.SetHosts(o.Hosts, o.Provider)
	if d.store, err = openStore(o.DataDir); err != nil {
		return nil, err
	}
	if err := d.loadRegistered(); err != nil {
		return nil, err
	}
	d.ctx, d.cancel = context.WithCancel(context.Background())
	d.running.Go(d.maintain)
	return d, nil
}

// SetHosts changes the governed hosts. Only one call may be under way.
func (d *Directory) SetHosts(hosts []string, providerOf func(host string) provider.Provider) {
	before := d.servers.Load()
	all := newServers(hosts, providerOf, before)
	for host, s := range all.withoutAccounts {
		if s.learner != nil && s != before.withoutAccounts[host] {
			s.learner.Follow(d.governor.Rules)
		}
	}
	d.servers.Store(all)
}

// Close ends the calls in flight and settles them. Call it before closing the governor.
func (d *Directory) Close() {
	d.mu.Lock()
	d.cancel()
	d.mu.Unlock()
	d.running.Wait()
}

func (d *Directory) maintain() {
	polls, sweeps := time.NewTicker(time.Second), time.NewTicker(time.Minute)
	defer polls.Stop()
	defer sweeps.Stop()
	for {
		select {
		case <-d.ctx.Done():
			return
		case <-polls.C:
			d.pollDue()
		case <-sweeps.C:
			d.sweep()
			d.forgetTasks()
		}
	}
}

// note records an event whose loss costs no more than learning the same again.
func (d *Directory) note(types event.Type, in *event.Intent, notice *event.Notice) {
	if err := d.governor.Note(&event.Record{Types: types, Intent: in, Notice: notice}); err != nil {
		d.log.Warn("event not recorded", "type", types.String(), "identity", in.Identity, "error", err)
	}
}

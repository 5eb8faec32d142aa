// Package fleet lets several daemons govern as one through Redis. It carries the arbiters' digests and claims and
// decides nothing itself. There is no leader and no membership: a node belongs for as long as it keeps speaking.
package fleet

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

const (
	// prefix begins every key and channel. Its number is the version of what they hold.
	prefix = "ratelord:1:"
	// shortestGap keeps a node that waits for a lease from asking without pause.
	shortestGap = 10 * time.Millisecond
	// assumedNodes is the fleet's size for a node that has never reached Redis.
	assumedNodes = 3
)

// A Governor is the node's side of the exchange.
type Governor interface {
	Publish(all bool) []gossip.Update
	Merge(*gossip.Update, *gossip.Reply)
	Isolate(nodes int)
	// Directory gives what this node would Put, were the directory empty.
	Directory() map[string]string
}

// Options configure a Fleet.
type Options struct {
	URL string
	// Node must differ from every other node's.
	Node string
	// Key is this node's fingerprint key, which becomes the fleet's if that has none.
	Key    []byte
	Logger *slog.Logger
}

// Hooks tie a started Fleet to its daemon.
type Hooks struct {
	Governor Governor
	// Describe gives this node's status and policy hash.
	Describe func() api.Node
	// Rekey is told when the fleet's fingerprint key differs from this node's.
	Rekey func(key []byte)
	// Answer serves another node's Ask.
	Answer func(ctx context.Context, question string, body []byte) (any, error)
	// Shared is told what another node has passed to Share, and when.
	Shared func(key string, value []byte, at time.Time)
}

// A Fleet is one node's link to the others.
type Fleet struct {
	node, url, address string
	log                *slog.Logger
	hooks              Hooks

	link atomic.Pointer[link]
	// lastError is why the last round failed, and inboxError why other nodes cannot ask this one. Each points at nil if
	// all is well.
	lastError, inboxError atomic.Pointer[error]

	nodes         atomic.Pointer[nodeList]
	key           []byte
	lastHeartbeat time.Time
	members       members
	settings      settings
	calls         calls

	directory *otter.Cache[string, string]
	refillDue atomic.Bool
	refilled  atomic.Pointer[time.Time]

	hurry chan struct{}
	syncs chan chan struct{}
	ctx   context.Context
	stop  context.CancelFunc
	done  sync.WaitGroup
}

// Connect fails on a URL or a password that can never work. A Redis that is merely down is tried again later.
func Connect(o Options) (*Fleet, error) {
	client, address, err := dial(o.URL)
	if err != nil {
		return nil, err
	}
	f := &Fleet{
		node: o.Node, url: o.URL, address: address, log: o.Logger, key: o.Key,
		settings: settings{known: map[string]setting{}}, directory: newDirectory(),
		hurry: make(chan struct{}, 1), syncs: make(chan chan struct{}),
	}
	f.ctx, f.stop = context.WithCancel(context.Background())
	f.link.Store(&link{Client: client, opened: time.Now()})
	f.lastError.Store(new(error))
	f.inboxError.Store(new(error))
	f.refilled.Store(new(time.Time))
	f.nodes.Store(&nodeList{size: assumedNodes})
	if err = f.sendHeartbeat(api.Node{Status: api.OK}); err != nil && refused(err) {
		f.Close()
		return nil, fmt.Errorf("redis at %s: %w; check the user, password, database and certificate of --redis",
			address, err)
	}
	f.noteResult(err)
	return f, nil
}

// Key is the fingerprint key to start with.
func (f *Fleet) Key() []byte { return f.key }

// Start begins the exchanges. If Redis can be reached, the fleet's settings have been told when it returns.
func (f *Fleet) Start(hooks Hooks) {
	f.hooks = hooks
	f.lastHeartbeat = time.Time{}
	f.subscribe(f.link.Load())
	if f.connected() {
		f.round(false)
	}
	f.done.Go(f.run)
}

func (f *Fleet) connected() bool { return *f.lastError.Load() == nil }

// Close gives back this node's leases. Have the governor release what it holds first.
func (f *Fleet) Close() {
	f.stop()
	f.done.Wait()
	if f.hooks.Governor != nil && f.connected() && f.exchange(true) == nil {
		ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
		defer cancel()
		f.redis().HDel(ctx, nodesKey, f.node)
	}
	f.link.Load().close()
	f.directory.StopAllGoroutines()
}

// Hurry asks for an exchange soon.
func (f *Fleet) Hurry() {
	select {
	case f.hurry <- struct{}{}:
	default:
	}
}

// Sync returns after an exchange about every owner that began later than the call, or when Redis is out of reach.
func (f *Fleet) Sync() {
	if !f.connected() {
		return
	}
	done := make(chan struct{})
	select {
	case f.syncs <- done:
		<-done
	case <-f.ctx.Done():
	}
}

func (f *Fleet) run() {
	ticker := time.NewTicker(gossip.BusyPeriod)
	defer ticker.Stop()
	for {
		var syncs []chan struct{}
		select {
		case <-f.ctx.Done():
			return
		case <-ticker.C:
		case <-f.hurry:
		case done := <-f.syncs:
			syncs = append(syncs, done)
		}
		for more := true; more; {
			select {
			case done := <-f.syncs:
				syncs = append(syncs, done)
			default:
				more = false
			}
		}
		f.round(len(syncs) > 0)
		for _, done := range syncs {
			close(done)
		}
		time.Sleep(shortestGap)
	}
}

func (f *Fleet) round(all bool) {
	var err error
	rejoining := !f.connected()
	if rejoining {
		f.hooks.Governor.Isolate(f.nodes.Load().size) // for owners first seen since the last round
	}
	if rejoining || time.Since(f.lastHeartbeat) >= gossip.IdlePeriod {
		if err = f.sendHeartbeat(f.hooks.Describe()); err == nil {
			err = f.checkInbox()
		}
	}
	if err == nil && (f.refillDue.Swap(false) || rejoining) {
		err = f.refill()
	}
	if err == nil {
		err = f.exchange(all || rejoining)
	}
	f.noteResult(err)
	if err != nil {
		f.hooks.Governor.Isolate(f.nodes.Load().size)
		f.reconnect(err)
	}
}

func (f *Fleet) noteResult(err error) {
	switch was := *f.lastError.Swap(&err) == nil; {
	case was && err != nil:
		f.log.Warn("Redis is out of reach; carrying on within a cautious share", "redis", f.address, "error", err)
	case !was && err == nil:
		f.log.Info("rejoined the fleet", "redis", f.address)
	}
}

package daemon

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/fleet"
	"github.com/ratelord/ratelord/internal/daemon/rules"
	"github.com/ratelord/ratelord/internal/identity"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
)

// What one node can ask another.
const (
	askStatus = "status"
	askReport = "report"
	askIntent = "intent" // only to renew a reservation that the other node holds
	askUsage  = "usage"
)

const notShared = "Redis cannot be reached, so this holds on this node alone until it is back"

// joinFleet connects to Redis, and returns the fingerprint key that the fleet uses.
func (d *Daemon) joinFleet(key []byte) ([]byte, error) {
	node, err := nodeID(&d.config)
	if err != nil {
		return nil, fmt.Errorf("naming this node: %w", err)
	}
	if d.fleet, err = fleet.Connect(fleet.Options{URL: d.config.Redis, Node: node, Key: key,
		Logger: d.log}); err != nil {
		return nil, err
	}
	if shared := d.fleet.Key(); !bytes.Equal(shared, key) {
		d.saveKey(shared)
	}
	return d.fleet.Key(), nil
}

// startFleet offers the fleet this node's pauses, limits and secrets, and takes any later word on them.
func (d *Daemon) startFleet() {
	for _, c := range d.rules.Changes() {
		d.fleet.Restore(c.Key, c.Value, c.At)
	}
	for _, c := range d.access.Changes() {
		d.fleet.Restore(c.Key, c.Value, c.At)
	}
	d.offerHosts()
	d.fleet.Start(fleet.Hooks{Governor: d.governor, Describe: d.describeNode, Rekey: d.rekey, Answer: d.answerNode,
		Shared: func(key string, value []byte, at time.Time) {
			if !d.adoptAccess(key, value, at) && !d.adoptHost(key, value) {
				d.rules.Adopt(time.Now(), rules.Change{Key: key, Value: value, At: at})
			}
		}})
}

func (d *Daemon) saveKey(key []byte) {
	if err := identity.SaveKey(d.config.DataDir, key); err != nil {
		d.log.Warn("the fleet's fingerprint key was not saved, so a start without Redis would name "+
			"identities differently", "error", err)
	}
}

func (d *Daemon) rekey(key []byte) {
	d.saveKey(key)
	d.directory.Rekey(key)
}

func (d *Daemon) describeNode() api.Node {
	node := api.Node{Status: api.OK, PolicyHash: d.governor.Rules().Hash}
	if d.ledger.Health().Err != nil {
		node.Status = api.Degraded
	}
	return node
}

func (d *Daemon) answerNode(ctx context.Context, question string, body []byte) (any, error) {
	switch question {
	case askStatus:
		return d.Status(false, false), nil
	case askReport:
		return withBody(body,
			func(query url.Values) (any, error) { return report.Spending(d.ledger, query, time.Now()) })
	case askBill:
		return withBody(body,
			func(query url.Values) (any, error) { return report.Billing(d.ledger, query, time.Now()) })
	case askIntent:
		return withBody(body, func(req api.IntentRequest) (any, error) { return d.Declare(ctx, req) })
	case askUsage:
		return withBody(body, func(req api.UsageRequest) (any, error) { return nil, d.Settle(req) })
	}
	return nil, fmt.Errorf("this node cannot answer %q; upgrade it", question)
}

func withBody[T any](body []byte, answer func(T) (any, error)) (any, error) {
	var value T
	if err := json.Unmarshal(body, &value); err != nil {
		return nil, err
	}
	return answer(value)
}

// askOthers puts one question to every other node. An answer that did not come is the zero value.
func askOthers[T any](ctx context.Context, f *fleet.Fleet, question string, in any) ([]T, error) {
	nodes := f.Others()
	answers, errs := make([]T, len(nodes)), make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		asking.Go(func() { errs[i] = f.Ask(ctx, node, question, in, &answers[i]) })
	}
	asking.Wait()
	return answers, cmp.Or(errs...) // the others most likely have the same cause
}

// addFleetPools adds the pools that only other nodes serve, and what those hold and have in flight.
func (d *Daemon) addFleetPools(s *api.Status) {
	others, err := askOthers[api.Status](d.running, d.fleet, askStatus, nil)
	if err != nil {
		s.Raise(api.Warning, err.Error())
	}
	type name struct{ owner, resource string }
	places := map[name]int{}
	for i, p := range s.Pools {
		places[name{p.Owner, p.Resource}] = i
	}
	for _, other := range others {
		for _, p := range other.Pools {
			i, known := places[name{p.Owner, p.Resource}]
			if !known {
				places[name{p.Owner, p.Resource}], s.Pools = len(s.Pools), append(s.Pools, p)
				continue
			}
			s.Pools[i] = mergePool(s.Pools[i], p)
		}
	}
	slices.SortFunc(s.Pools, func(x, y api.Pool) int {
		return cmp.Or(cmp.Compare(x.Owner, y.Owner), cmp.Compare(x.Resource, y.Resource))
	})
}

// mergePool joins two nodes' views of a pool. Each knows what all have spent, but only what it holds and refuses
// itself.
func mergePool(p, other api.Pool) api.Pool {
	if other.Reset != 0 && (p.Reset == 0 || other.Remaining < p.Remaining) && p.Fan == nil {
		p, other = other, p
	}
	p.Held, p.InFlight = p.Held+other.Held, p.InFlight+other.InFlight
	p.Holds = append(p.Holds, other.Holds...)
	if other.State == api.Pacing && p.State != api.Empty {
		p.State = api.Pacing
	}
	for _, agent := range other.Agents {
		if i := slices.IndexFunc(p.Agents, func(a api.Agent) bool { return a.ID == agent.ID }); i >= 0 {
			known := &p.Agents[i]
			known.Held += agent.Held
			known.Refused += agent.Refused
			known.Paced = cmp.Or(known.Paced, agent.Paced)
		} else if agent.Held+agent.Refused > 0 {
			p.Agents = append(p.Agents, agent)
		}
	}
	return p
}

// addFleetReports fails rather than give a sum that silently lacks a node that is running.
func (d *Daemon) addFleetReports(ctx context.Context, own *report.Report) (*report.Report, error) {
	query := own.Query()
	others, err := askOthers[*report.Report](ctx, d.fleet, askReport, query)
	if err != nil {
		return nil, api.Errorf(http.StatusServiceUnavailable, "%v", err)
	}
	return report.Merge(append(others, own)...), nil
}

package fleet

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	nodesKey       = prefix + "nodes"
	fingerprintKey = prefix + "fingerprint-key"
)

// sendHeartbeat puts this node on the list, reads the others, and agrees on the fingerprint key.
func (f *Fleet) sendHeartbeat(self api.Node) error {
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	pipe := f.redis().Pipeline()
	pipe.SetNX(ctx, fingerprintKey, f.key, 0)
	key := pipe.Get(ctx, fingerprintKey)
	clock := pipe.Time(ctx)
	listed := pipe.HGetAll(ctx, nodesKey)
	settings := pipe.HGetAll(ctx, settingsKey)
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	_, remembered := listed.Val()[f.node]
	if f.hooks.Governor != nil { // it has been started
		if err := f.mergeSettings(ctx, pipe, settings.Val()); err != nil {
			return err
		}
		if !remembered {
			f.refillDue.Store(true)
		}
	}
	self.ID = f.node
	if *f.inboxError.Load() != nil {
		self.Status = api.Degraded
	}
	now := clock.Val()
	entries := listed.Val()
	if !remembered { // Redis has lost its data, and with it the nodes that are not back yet
		for id, entry := range f.members.entries {
			if _, present := entries[id]; !present {
				entries[id] = entry
				pipe.HSetNX(ctx, nodesKey, id, entry)
			}
		}
	}
	if !remembered || !f.connected() {
		f.members.rejoin(now)
	}
	nodes, expired := f.members.read(now, self, entries)
	if len(expired) > 0 {
		pipe.HDel(ctx, nodesKey, expired...)
	}
	entry, err := json.Marshal(heartbeat{self, now})
	if err != nil {
		return err
	}
	pipe.HSet(ctx, nodesKey, f.node, entry)
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	f.nodes.Store(nodes)
	f.lastHeartbeat = time.Now()
	if shared := []byte(key.Val()); !bytes.Equal(shared, f.key) && len(shared) == len(f.key) {
		f.key = shared
		if f.hooks.Rekey != nil {
			f.hooks.Rekey(shared)
		}
	}
	return nil
}

// Describe adds the fleet to a status, and raises it for the fleet's problems.
func (f *Fleet) Describe(s *api.Status) {
	lastError := *f.lastError.Load()
	s.Fleet = &api.Fleet{
		Node: f.node, Connected: lastError == nil, Nodes: append([]api.Node{}, f.nodes.Load().nodes...),
	}
	if !s.Fleet.Connected {
		s.Fleet.Nodes = []api.Node{{ID: f.node, Status: api.Degraded}} // of the others nothing is known
		problem := "is out of reach"
		if answer, ok := errors.AsType[redis.Error](lastError); ok {
			problem = "answers " + text.Printable(answer.Error())
		}
		s.Raise(api.Degraded, "Redis at "+f.address+" "+problem+"; this node keeps to a cautious share")
		return
	}
	if err := *f.inboxError.Load(); err != nil {
		s.Raise(api.Degraded, "Redis at "+f.address+" passes no messages between nodes ("+text.Printable(err.Error())+
			"), so --fleet and the renewal of another node's intent fail; "+
			"add &ratelord:* and +@pubsub to this user's ACL")
	}
	for _, node := range s.Fleet.Nodes {
		if node.PolicyDiffers {
			s.Raise(api.Warning, "node "+node.ID+" has a different policy file")
		}
	}
}

// Others lists the other nodes that are in touch.
func (f *Fleet) Others() (ids []string) {
	for _, node := range f.nodes.Load().nodes {
		if node.ID != f.node && node.Status != lost {
			ids = append(ids, node.ID)
		}
	}
	return ids
}

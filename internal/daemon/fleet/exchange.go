package fleet

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/ratelord/ratelord/internal/schema/gossip"
)

//go:embed exchange.lua
var exchangeSource string

var exchangeScript = redis.NewScript(exchangeSource)

// batch is how many owners go in one pipeline.
const batch = 128

var errBadReply = errors.New("the exchange script gave an unexpected reply")

func poolsKey(owner string) string { return prefix + "pools:" + owner }

// exchange tells Redis about the owners that are due, and the governor what Redis says back.
func (f *Fleet) exchange(all bool) error {
	for updates := range slices.Chunk(f.hooks.Governor.Publish(all), batch) {
		results, err := f.send(updates, false)
		if redis.HasErrorPrefix(err, "NOSCRIPT") {
			results, err = f.send(updates, true)
		}
		if err != nil {
			return err
		}
		nodes := f.nodes.Load()
		for i := range updates {
			reply := gossip.Reply{Nodes: nodes.size, Silent: nodes.silent}
			reply.Peers, reply.Grants, err = readReply(results[i].Val(), updates[i].Claims)
			if err != nil {
				return err
			}
			f.hooks.Governor.Merge(&updates[i], &reply)
		}
	}
	return nil
}

// send loads the script in the same pipeline if asked, since after a failover two connections may lead to two servers.
func (f *Fleet) send(updates []gossip.Update, load bool) (replies []*redis.Cmd, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	pipe := f.redis().Pipeline()
	if load {
		pipe.ScriptLoad(ctx, exchangeSource)
	}
	for _, update := range updates {
		digest, err := json.Marshal(update.Digest)
		if err != nil {
			return nil, err
		}
		claims, err := json.Marshal(append([]gossip.Claim{}, update.Claims...))
		if err != nil {
			return nil, err
		}
		replies = append(replies, exchangeScript.EvalSha(ctx, pipe, []string{poolsKey(update.Owner)},
			f.node, digest, claims, gossip.LeaseHold.Milliseconds(), gossip.Memory.Milliseconds()))
	}
	_, err = pipe.Exec(ctx)
	return replies, err
}

func readReply(reply any, claims []gossip.Claim) (peers []gossip.Peer, grants map[string]float64, err error) {
	parts, _ := reply.([]any)
	if len(parts) != 2 {
		return nil, nil, errBadReply
	}
	granted, _ := parts[0].([]any)
	others, _ := parts[1].([]any)
	if len(granted) != len(claims) {
		return nil, nil, errBadReply
	}
	grants = make(map[string]float64, len(claims))
	for i, claim := range claims {
		units, _ := granted[i].(int64)
		grants[claim.Name] = float64(units)
	}
	for _, other := range others {
		fields, _ := other.([]any)
		if len(fields) != 3 {
			return nil, nil, errBadReply
		}
		node, _ := fields[0].(string)
		age, _ := fields[1].(int64)
		digest, _ := fields[2].(string)
		peer := gossip.Peer{Node: node, Age: time.Duration(age) * time.Millisecond}
		if err := json.Unmarshal([]byte(digest), &peer.Digest); err != nil {
			return nil, nil, fmt.Errorf("the digest of node %q: %w", node, err)
		}
		peers = append(peers, peer)
	}
	return peers, grants, nil
}

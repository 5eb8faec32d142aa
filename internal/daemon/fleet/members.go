package fleet

import (
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/gossip"
)

const (
	// A silent node is listed as lost, and counted in the fleet's size, for this long.
	nodeMemory = 5 * time.Minute
	lost       = "lost"
)

type heartbeat struct {
	api.Node
	// At is on Redis's clock, as are all times in this file.
	At time.Time `json:"at"`
}

// A nodeList is the nodes as Redis last listed them. silent of them may be serving without being heard.
type nodeList struct {
	nodes        []api.Node
	size, silent int
}

// members follows the other nodes from one heartbeat to the next.
type members struct {
	// entries are their latest heartbeats, as Redis stores them.
	entries map[string]string
	// rejoined is when this node last got Redis back. The others may have been cut off until then too.
	rejoined time.Time
}

// rejoin does nothing for a node that knew of no others, such as one that has just started.
func (m *members) rejoin(now time.Time) {
	if len(m.entries) > 0 {
		m.rejoined = now
	}
}

// read takes in the heartbeats in Redis, by node. It also returns the nodes that have been silent for too long.
func (m *members) read(now time.Time, self api.Node, entries map[string]string) (list *nodeList, expired []string) {
	list = &nodeList{nodes: []api.Node{self}}
	m.entries = map[string]string{}
	for id, entry := range entries {
		var other heartbeat
		err := json.Unmarshal([]byte(entry), &other)
		age := now.Sub(other.At)
		if err != nil || min(age, now.Sub(m.rejoined)) > nodeMemory {
			expired = append(expired, id)
			continue
		}
		if id == self.ID {
			continue
		}
		if age > gossip.LeaseLife || other.At.Before(m.rejoined) {
			list.silent++
		}
		if age > 2*gossip.LeaseLife {
			other.Status = lost
		}
		other.PolicyDiffers = other.Status != lost && other.PolicyHash != "" && other.PolicyHash != self.PolicyHash
		list.nodes = append(list.nodes, other.Node)
		m.entries[id] = entry
	}
	slices.SortFunc(list.nodes, func(x, y api.Node) int { return cmp.Compare(x.ID, y.ID) })
	list.size = len(list.nodes)
	return list, expired
}

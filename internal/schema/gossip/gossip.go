// Package gossip holds what the nodes of a fleet tell each other about one owner. It has no token and no answer's body.
// Times are durations from the moment of telling, or are on the provider's clock, since the nodes' clocks may differ.
package gossip

import (
	"time"

	"github.com/ratelord/ratelord/forecast"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	// BusyPeriod is how often a node speaks of an owner that it is serving, and IdlePeriod how often of any other.
	BusyPeriod = 200 * time.Millisecond
	IdlePeriod = time.Second
	// LeaseLife is how long a node may use a lease. One that has been silent for longer is out of touch.
	LeaseLife = 2500 * time.Millisecond
	// LeaseHold is how long the store keeps a lease from the others.
	LeaseHold = LeaseLife + 500*time.Millisecond
	// Memory is how long a silent node's last digest is kept: its spending counts until the window ends.
	Memory = 65 * time.Minute
)

// AllOwners stands as the owner of the update that holds a node's part of the budgets that span owners.
const AllOwners = "sentinel:all"

// An Update is what a node sends in one exchange.
type Update struct {
	Owner  string
	Asked  time.Time
	Digest Digest
	Claims []Claim
}

// A Reply is what it gets back.
type Reply struct {
	Peers []Peer
	// Grants has the units leased for each claim, by its name.
	Grants map[string]float64
	// Nodes is the fleet's size. Silent of them may be spending without being heard.
	Nodes, Silent int
}

// A Digest is one node's view of one owner.
type Digest struct {
	Pause        time.Duration `json:"pause,omitempty"`
	WritePause   time.Duration `json:"write_pause,omitempty"`
	BackOffs     []BackOff     `json:"backoffs,omitempty"`
	Pools        []Pool        `json:"pools,omitempty"`
	Reservations []Reservation `json:"reservations,omitempty"`
	Meters       []Meter       `json:"meters,omitempty"`
	Periods      []Period      `json:"periods,omitempty"`
	// Stopped says that the node will send nothing more without first being heard again.
	Stopped bool `json:"stopped,omitempty"`
}

// A Peer is another node's latest digest.
type Peer struct {
	Node string
	Age  time.Duration
	Digest
}

// Pool is one node's part in a pool.
type Pool struct {
	Resource string        `json:"resource"`
	Windows  []Window      `json:"windows,omitempty"`
	Length   time.Duration `json:"length,omitempty"`
	Pause    time.Duration `json:"pause,omitempty"`
	InFlight float64       `json:"in_flight,omitempty"`
	Owed     float64       `json:"owed,omitempty"`
	// Need is what is waiting for a lease.
	Need       float64            `json:"need,omitempty"`
	BudgetUsed map[string]float64 `json:"budget_used,omitempty"`
	Members    []Member           `json:"members,omitempty"`
	// Taken sums all that the node has ever taken from a bucket.
	Taken float64 `json:"taken,omitempty"`
}

// BackOff is one that is in force on a node, or that has ended there before its time. The fields named Pause say
// part of the same, for nodes of earlier releases.
type BackOff struct {
	Reach    event.Reach   `json:"reach"`
	Name     string        `json:"name,omitempty"`
	Left     time.Duration `json:"left"`
	Cause    event.Refusal `json:"cause,omitempty"`
	MayProbe bool          `json:"may_probe,omitempty"`
	Lifted   bool          `json:"lifted,omitempty"`
}

// Period is what one node has spent of a budget with a period of its own.
type Period struct {
	Budget string        `json:"budget"`
	Used   float64       `json:"used"`
	Left   time.Duration `json:"left"`
	// Reserved is given for AllOwners only. Each owner's own digest lists its reservations.
	Reserved float64 `json:"reserved,omitempty"`
	// InFlight is the part of Used that answers may refund, and Pending the most that they may add. Both are given for
	// AllOwners only.
	InFlight float64 `json:"in_flight,omitempty"`
	Pending  float64 `json:"pending,omitempty"`
}

// Window is a counter of the provider's as one node has seen it.
type Window struct {
	Limit    float64   `json:"limit"`
	Used     float64   `json:"used"`
	Reset    time.Time `json:"reset"`
	Main     bool      `json:"main,omitempty"`
	Answered bool      `json:"answered,omitempty"`
	// Base was used before any node watched, and Own is what this one has spent.
	Base float64 `json:"base,omitempty"`
	Own  float64 `json:"own,omitempty"`
}

// Member is one agent's use of a pool through one node, and its demand there.
type Member struct {
	Agent   string           `json:"agent"`
	Urgency event.Urgency    `json:"urgency"`
	Used    float64          `json:"used,omitempty"`
	Outlook forecast.Outlook `json:"outlook,omitzero"`
	// Eager says that it is being paced.
	Eager bool `json:"eager,omitempty"`
	// Part is the run or workload, if it has been split from the rest of its name.
	Part string `json:"part,omitempty"`
	// Job says that the outlook is that of a burst.
	Job     bool `json:"job,omitempty"`
	Runaway bool `json:"runaway,omitempty"`
	Loop    bool `json:"loop,omitempty"`
}

// Reservation is what one node has drawn on a declared intent. The node that approved it also gives its terms.
type Reservation struct {
	ID      string             `json:"id"`
	Drawn   map[string]float64 `json:"drawn,omitempty"`
	Intent  *event.Intent      `json:"intent,omitempty"`
	Starts  time.Duration      `json:"starts,omitempty"`
	Expires time.Duration      `json:"expires,omitempty"`
}

// Meter is what one node has counted towards a secondary limit.
type Meter struct {
	Name string `json:"name"`
	Key  string `json:"key,omitempty"`
	// Charges are pairs: the seconds until some units stop counting, and those units.
	Charges [][2]float64 `json:"charges"`
}

// A Claim asks for a lease on something shared. The store grants up to Want from the least Left that any node
// reports, less what all nodes have Committed and what the others hold.
type Claim struct {
	Name      string  `json:"name"`
	Left      float64 `json:"left"`
	Committed float64 `json:"committed"`
	Want      float64 `json:"want"`
}

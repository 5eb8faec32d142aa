// Package api holds the JSON bodies of the admin routes.
package api

import (
	"time"

	"github.com/ratelord/ratelord/internal/util/text"
)

// The values of a status.
const (
	OK       = "ok"
	Warning  = "warning"
	Degraded = "degraded"
)

// The states of a pool.
const (
	Calm   = "calm"
	Pacing = "pacing"
	Empty  = "empty"
)

// The classes of an agent whose demand has no end.
const (
	Loop    = "loop"
	Runaway = "runaway"
)

// Status is the body of GET /status.
type Status struct {
	Status string `json:"status"`
	// Problems says why Status is not ok.
	Problems []string  `json:"problems,omitempty"`
	Time     time.Time `json:"time"`
	Version  string    `json:"version"`
	PID      int       `json:"pid"`
	Listen   string    `json:"listen"`
	Admin    string    `json:"admin"`
	Hosts    []string  `json:"hosts"`
	Shadow   bool      `json:"shadow"`
	Policy   Policy    `json:"policy"`
	Ledger   Ledger    `json:"ledger"`
	Pools    []Pool    `json:"pools"`
	Fleet    *Fleet    `json:"fleet,omitempty"`
	// Providers names the provider of each of Hosts, such as github or anthropic.
	Providers map[string]string `json:"providers,omitempty"`
	// Program is how a command for this daemon begins on its own machine, and Zone names the zone of Time.
	Program string `json:"program,omitempty"`
	Zone    string `json:"zone,omitempty"`
	// Budgets are the caps in force. Unpriced has a sentence on each model in use that has no price.
	Budgets  []Budget `json:"budgets,omitempty"`
	Unpriced []string `json:"unpriced,omitempty"`
	// BackOffs are those in force, the longest first.
	BackOffs []BackOff `json:"backoffs"`
	// Overrides are the pauses and limits in force.
	Overrides []Override `json:"overrides,omitempty"`
	Stopping  bool       `json:"stopping,omitempty"`

	// Guarded says that the proxy needs a secret or a password, and TLS that both ports speak it.
	Guarded bool         `json:"guarded,omitempty"`
	TLS     *Certificate `json:"tls,omitempty"`
	// Advertise is the proxy's URL for other machines, if that is not Listen's port on the admin port's host.
	Advertise string `json:"advertise,omitempty"`
	// Caller is the holder of the secret that this status was asked for with.
	Caller *Access `json:"caller,omitempty"`
}

// URL is how to reach one of the daemon's ports, given Listen or Admin.
func (s *Status) URL(address string) string {
	if s.TLS != nil {
		return "https://" + text.Reachable(address)
	}
	return "http://" + text.Reachable(address)
}

// GitHub is the provider of a host unless Providers names another.
const GitHub = "github"

// maxProblems keeps a status short when many pools share one trouble.
const maxProblems = 20

// Raise adds a problem, and makes the status at least as grave as level.
func (s *Status) Raise(level, problem string) {
	if s.Status != Degraded {
		s.Status = level
	}
	if len(s.Problems) < maxProblems {
		s.Problems = append(s.Problems, problem)
	}
}

// Policy describes the rules in force. It is also the body that POST /reload returns.
type Policy struct {
	Source string `json:"source"`
	Hash   string `json:"hash"`
	// Error is why the last reload was refused.
	Error string `json:"error,omitempty"`
	// Warnings are those of a reload that succeeded.
	Warnings []string `json:"warnings,omitempty"`
}

// Ledger describes the ledger's health.
type Ledger struct {
	// Seq is the last event's number.
	Seq      uint64 `json:"seq"`
	Bytes    int64  `json:"bytes"`
	Segments int    `json:"segments"`
	Error    string `json:"error,omitempty"`
}

// Pool is one owner's quota of one resource.
type Pool struct {
	Owner    string `json:"owner"`
	Resource string `json:"resource"`
	Status   string `json:"status"`
	State    string `json:"state"`
	// Summary says in a sentence who took the pool, who is waiting or was refused, and until when.
	Summary string `json:"summary"`
	// Culprits are the agents, or globs of agents, that took a pool which is not calm and are not yet paused. They
	// match no other agent that the status lists. Culprit is the first of them.
	Culprits []string `json:"culprits,omitempty"`
	Culprit  string   `json:"culprit,omitempty"`
	// Advice names an idle pool that could do this one's work. Summary ends with it.
	Advice    string  `json:"advice,omitempty"`
	Limit     float64 `json:"limit"`
	Remaining float64 `json:"remaining"`
	// Reset is in epoch seconds on this machine's clock; 0 while no window is open.
	Reset         int64   `json:"reset"`
	WindowSeconds float64 `json:"window_seconds"`
	InFlight      float64 `json:"in_flight"`
	Reserved      float64 `json:"reserved"`
	Held          int     `json:"held"`
	// Refills says that the pool is a bucket, which regains Limit in each window and is full at Reset.
	Refills bool `json:"refills,omitempty"`
	// Unmetered says that the server sends no limits.
	Unmetered bool     `json:"unmetered,omitempty"`
	Forecast  Forecast `json:"forecast"`
	// Agents are the biggest spenders of this window, biggest first, and those who are held or were refused.
	Agents []Agent `json:"agents"`
	// Polling is set while any agent keeps paying for the same requests.
	Polling *Polling `json:"polling,omitempty"`
	// Holds say who is waiting now, the longest first. They are at most 500, and Held counts the requests of all.
	Holds []Hold `json:"holds,omitempty"`
	// History and Fan are filled for GET /status?chart=1.
	History []Sample   `json:"history,omitempty"`
	Fan     []FanPoint `json:"fan,omitempty"`
}

// Polling counts the agents that poll a pool, and what they have used of it in this window.
type Polling struct {
	Agents int     `json:"agents"`
	Used   float64 `json:"used"`
}

// Forecast gives times in seconds from now, null for never.
type Forecast struct {
	BurnRate    float64  `json:"burn_rate"`
	BurnStdDev  float64  `json:"burn_rate_stddev"`
	P50         *float64 `json:"tte_p50"`
	P90         *float64 `json:"tte_p90"`
	P99         *float64 `json:"tte_p99"`
	PExhaustion float64  `json:"p_exhaustion"`
	// Margin is P99 less the time to the reset.
	Margin *float64 `json:"margin_seconds"`
}

// Agent is one agent's part in a pool's window.
type Agent struct {
	ID   string  `json:"agent_id"`
	Used float64 `json:"used"`
	Held int     `json:"held"`
	// Before is the part of outside use that was spent before the daemon first looked at this window.
	Before float64 `json:"used_before,omitempty"`
	// Refused counts its requests that were refused in this window.
	Refused int `json:"refused,omitempty"`
	// Paced says why it is being paced; empty if it is not.
	Paced string `json:"paced,omitempty"`
	// Class is how pacing treats it, such as light or loop.
	Class string `json:"class,omitempty"`
	// Forecast is for this agent's demand against its share.
	Forecast Forecast `json:"forecast"`
}

// Sample is a pool's remaining quota at a past time, in epoch seconds.
type Sample struct {
	Time      float64 `json:"time"`
	Remaining float64 `json:"remaining"`
}

// FanPoint is what will remain at a time before the reset, if demand is at each quantile and all of it is served.
type FanPoint struct {
	Time float64 `json:"time"`
	P50  float64 `json:"p50"`
	P90  float64 `json:"p90"`
	P99  float64 `json:"p99"`
}

// Fleet describes the nodes that share a Redis.
type Fleet struct {
	Node      string `json:"node"`
	Connected bool   `json:"connected"`
	Nodes     []Node `json:"nodes"`
}

// Node is one member of a fleet.
type Node struct {
	ID         string `json:"id"`
	Status     string `json:"status"`
	PolicyHash string `json:"policy_hash"`
	// PolicyDiffers compares with the node that answers.
	PolicyDiffers bool `json:"policy_differs"`
}

package api

import (
	"fmt"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// USD is the Unit of a budget in dollars.
const USD = "usd"

// RunCap is the Name of the cap of `run --max-usd`.
const RunCap = "run/max-usd"

// A Budget is how one cap stands: of the policy file, of an operator, or of a run.
type Budget struct {
	// Name is what a verdict gives as its rule.
	Name string `json:"name"`
	// The holder is one of these, and may be a pattern. A Run comes with the Agent that last spent in it.
	Agent    string `json:"agent,omitempty"`
	Workload string `json:"workload,omitempty"`
	Identity string `json:"identity,omitempty"`
	Scope    string `json:"scope,omitempty"`
	Run      string `json:"run,omitempty"`
	// Owner is whose pools it counts: absent, or a pattern, for a budget that spans owners.
	Owner string `json:"owner,omitempty"`
	Pool  string `json:"pool,omitempty"`
	Model string `json:"model,omitempty"`
	// Unit is usd or the pool's. Cap, Used and SetAside are in it.
	Unit string  `json:"unit"`
	Cap  float64 `json:"cap"`
	Used float64 `json:"used"`
	// SetAside is kept for reservations, and for the most that calls in flight may yet cost.
	SetAside float64 `json:"set_aside,omitempty"`
	// Per is the budget's own period, such as day or 24h.
	Per string `json:"per,omitempty"`
	// Ends is when it is renewed. It is absent if the period has not begun, or if it never is.
	Ends time.Time `json:"ends,omitzero"`
	// RunsOut is when it will be used up at the pace of this period. It is absent if that is not before Ends.
	RunsOut time.Time `json:"runs_out,omitzero"`
	// Each says that the row stands for those who match and have spent nothing. The others have rows of their own.
	Each   bool `json:"each,omitempty"`
	Soft   bool `json:"soft,omitempty"`
	Shadow bool `json:"shadow,omitempty"`
}

// Holder says whose it is, such as "coder" or "scope repo:acme/site".
func (b Budget) Holder() string {
	var parts []string
	for _, part := range [...]struct{ kind, name string }{
		{"", b.Agent}, {"workload ", b.Workload}, {"identity ", b.Identity}, {"scope ", b.Scope}, {"run ", b.Run},
	} {
		if part.name != "" {
			parts = append(parts, part.kind+part.name)
		}
	}
	if b.Each {
		return "each " + parts[0]
	}
	return strings.Join(parts, " in ")
}

// Left is what may still be spent.
func (b Budget) Left() float64 { return max(0, b.Cap-b.Used) }

// Amount writes a figure in the budget's unit: $0.40, or a bare 1500.
func (b Budget) Amount(units float64) string {
	if b.Unit == USD {
		return event.USD(units*float64(event.Dollar) + 0.5).String()
	}
	return fmt.Sprintf("%.0f", units)
}

// Use writes such as "$0.40 of $2.00" or "5 of 100 in core".
func (b Budget) Use() string {
	use := b.Amount(b.Used) + " of " + b.Amount(b.Cap)
	if b.Unit != USD {
		use += " in " + b.Pool
	}
	return use
}

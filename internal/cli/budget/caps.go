package budget

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// capsInLine keeps the line short enough for a prompt.
const capsInLine = 2

// A Caller is whom a status is read for. Any part may be empty.
type Caller struct {
	Agent, Run string
	// RunCap is what the Run may spend, or 0.
	RunCap event.USD
}

// capsOf returns the caps that hold all of a caller's requests, the most used first. One on a workload, an identity or
// a scope is left out, since that depends on the request.
func capsOf(s *api.Status, who Caller) []api.Budget {
	caps := []api.Budget{}
	for _, b := range s.Budgets {
		ofAgent := b.Run == "" && b.Agent != "" && text.Glob(b.Agent).Matches(who.Agent)
		if !b.Shadow && (ofAgent || b.Run != "" && b.Run == who.Run) {
			caps = append(caps, b)
		}
	}
	if who.RunCap > 0 && !slices.ContainsFunc(caps, func(b api.Budget) bool { return b.Run != "" }) {
		caps = append(caps, api.Budget{Name: api.RunCap, Run: who.Run, Unit: api.USD, Cap: who.RunCap.Dollars()})
	}
	// Under `each`, the row for all who have spent nothing gives way to the agent's own.
	own := slices.DeleteFunc(slices.Clone(caps), func(b api.Budget) bool { return b.Each })
	caps = slices.DeleteFunc(caps, func(b api.Budget) bool {
		same := func(other api.Budget) bool { return other.Name == b.Name && other.Owner == b.Owner }
		return b.Each && slices.ContainsFunc(own, same)
	})
	slices.SortStableFunc(caps, func(x, y api.Budget) int { return cmp.Compare(x.Left()*y.Cap, y.Left()*x.Cap) })
	return caps
}

// capText is such as "budget $0.40 of $2.00 used, runs out in 41m".
func (b Budget) capText(c api.Budget) string {
	line := "budget " + c.Use() + " used"
	switch {
	case c.Left() > 0 && !c.RunsOut.IsZero():
		return line + ", runs out in " + span(c.RunsOut.Sub(b.now))
	case !c.Ends.IsZero():
		return line + ", " + b.renewal(c)
	}
	return line
}

func (b Budget) renewal(c api.Budget) string {
	if c.Ends.IsZero() {
		return "not renewed"
	}
	return "renewed in " + span(c.Ends.Sub(b.now))
}

// span writes such as 30s, 41m or 14h.
func span(wait time.Duration) string {
	const day = 24 * time.Hour
	switch {
	case wait >= 3*day:
		return fmt.Sprintf("%.0fd", float64(wait)/float64(day))
	case wait >= 3*time.Hour:
		return fmt.Sprintf("%.0fh", wait.Hours())
	case wait >= 2*time.Minute:
		return fmt.Sprintf("%.0fm", wait.Minutes())
	}
	return max(0, wait).Round(time.Second).String()
}

// refusal is the Fit of work that a cap will not allow, if there is one. With the resource usd, cost is in dollars.
func (b Budget) refusal(cost float64, resource, owner string) (fit Fit, refused bool) {
	for _, c := range b.Caps {
		units, covers := need(c, cost, resource)
		if !covers || owner != "" && !text.Glob(strings.ToLower(cmp.Or(c.Owner, "*"))).Matches(strings.ToLower(owner)) {
			continue
		}
		advice := fmt.Sprintf("A budget (%s) has %s of %s left", c.Name, c.Amount(c.Left()), c.Amount(c.Cap))
		renewed := c.Per != "" || !c.Ends.IsZero() || c.Unit != api.USD
		switch {
		case c.Left() > 0 && units <= c.Left():
		case !renewed || c.Cap == 0:
			return Fit{Fits: No, Advice: advice + ", and is not renewed. Do less, or ask for a higher cap."}, true
		case c.Ends.IsZero():
			fit = Fit{Fits: Later, Advice: advice + " in each period. Do less, or ask for a higher cap."}
		case fit.Fits == "":
			fit = Fit{Fits: Later, Advice: advice + ", and is " + b.renewal(c) + ". Wait, or do less."}
		}
	}
	return fit, fit.Fits != ""
}

// need is what work takes of a cap. What tokens cost in dollars depends on their mix, so those need only some left.
func need(c api.Budget, cost float64, resource string) (units float64, covers bool) {
	inPool := text.Glob(cmp.Or(c.Pool, "*")).Matches(strings.ToLower(resource))
	switch {
	case resource == api.USD:
		return cost, c.Unit == api.USD
	case c.Unit != api.USD:
		return cost, inPool
	}
	spec := pools.Describe(resource)
	if spec.Model == "" || !inPool || !text.Glob(cmp.Or(c.Model, "*")).Matches(strings.ToLower(spec.Model)) {
		return 0, false
	}
	return 0, true
}

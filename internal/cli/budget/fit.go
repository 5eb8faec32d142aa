package budget

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/ratelord/ratelord/internal/schema/api"
)

// How work fits.
const (
	Now    = "now"
	Slowly = "slowly"
	Later  = "later"
	No     = "no"
)

// A Fit is a forecast for a piece of work. It sets nothing aside, and knows the policy file's caps but not its rules.
type Fit struct {
	Fits   string `json:"fits" jsonschema:"now; slowly, if requests may be held; later, if it must wait for more quota; or no"`
	Advice string `json:"advice"`
	Pool   Pool   `json:"pool,omitzero"`
}

// keptBack is the share of a pool in which the default policy paces.
const keptBack = 0.1

// Fit judges a cost against a pool or, with the resource usd, against the budgets in dollars. The owner may be empty
// where the agent's use, or there being one, tells it.
func (b Budget) Fit(cost float64, resource, owner string) (Fit, error) {
	if !(cost > 0) {
		return Fit{}, errors.New("cost must be above 0")
	}
	p, err := b.find(resource, owner)
	fit, refused := b.refusal(cost, resource, cmp.Or(p.Owner, owner))
	fit.Pool = p
	switch {
	case b.Paused && (err == nil || refused || resource == api.USD):
		return Fit{No, "An operator has paused " + b.Agent + ", so every request is refused. Retrying will not help.",
			p}, nil
	case refused:
		return fit, nil
	case resource == api.USD:
		return Fit{Fits: Now, Advice: "No budget in dollars stands in the way, unless others spend it first."}, nil
	case err != nil:
		return Fit{}, err
	}
	left := fmt.Sprintf("%.0f of %.0f %s are left", p.Left, p.Limit, p.Resource)
	switch {
	case cost > p.Limit:
		return Fit{Later, fmt.Sprintf("It is more than a whole window holds: %s, and the rest takes %.0f more. Do "+
			"less, or run it with `ratelord run --max-wait 62m`.",
			left, math.Ceil((cost-p.Left)/p.Limit)), p}, nil
	case cost > p.Left:
		return Fit{Later, fmt.Sprintf("Only %s (%s). Wait, or do less.", left, p.reset()), p}, nil
	case p.Paced != "":
		return Fit{Slowly, fmt.Sprintf("%s, but this agent is paced: %s", left, p.Paced), p}, nil
	case p.Left-cost < keptBack*p.Limit:
		return Fit{Slowly, fmt.Sprintf("%s, but the last tenth is kept for urgent work, so requests may be held (%s).",
			left, p.reset()), p}, nil
	}
	return Fit{Now, left + ", which is enough unless others take them first.", p}, nil
}

func (b Budget) find(resource, owner string) (Pool, error) {
	pools := slices.DeleteFunc(slices.Clone(b.Pools),
		func(p Pool) bool { return p.Resource != resource || owner != "" && p.Owner != owner })
	switch {
	case len(pools) == 0:
		return Pool{}, fmt.Errorf("no such pool of %.60q has been seen yet: the budget lists those that have, and "+
			"one request makes a token's known", resource)
	case len(pools) > 1 && (pools[0].bearing() < 2 || pools[1].bearing() >= 2):
		return Pool{}, fmt.Errorf("several owners have a pool of %s: name one as owner, such as %q or %q", resource,
			pools[0].Owner, pools[1].Owner)
	}
	return pools[0], nil
}

package daemon

import (
	"context"
	"fmt"
	"hash/fnv"
	"maps"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/daemon/summary"
	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	maxName  = 200
	maxCost  = 1e9
	maxDraws = 16

	defaultLifetime = 5 * time.Minute
	maxLifetime     = 24 * time.Hour
	// longestWait is the most that an approval asks an agent to sleep. Beyond it comes a denial with a retry_at.
	longestWait = time.Minute

	smallerAttempts = 4
)

// wantOfQuota lists the reasons for a denial that a smaller intent may escape.
var wantOfQuota = []string{event.HardLimitReached, event.DeferUntilReset, event.RiskTooHigh, event.BudgetExhausted}

func badRequest(format string, args ...any) error {
	return api.Errorf(http.StatusBadRequest, format, args...)
}

// Declare decides an intent of the intent API.
func (d *Daemon) Declare(ctx context.Context, req api.IntentRequest) (api.IntentVerdict, error) {
	in, err := d.readIntent(&req)
	if grant := admin.Bounds(ctx); err == nil && grant != nil {
		in.Urgency = min(in.Urgency, grant.Ceiling)
		err = admin.CheckAgent(ctx, in.Agent)
	}
	if err == nil && req.Renews != "" {
		err = d.asRenewal(in, req.Renews)
		if node := d.governor.Holder(req.Renews); err == nil && node != "" {
			var verdict api.IntentVerdict
			return verdict, d.fleet.Ask(ctx, node, askIntent, req, &verdict)
		}
	} else if err == nil {
		err = d.findPools(ctx, in)
	}
	if err != nil {
		return api.IntentVerdict{}, err
	}
	answer, err := d.decide(ctx, *in, req.ExpectedCost != nil)
	if err == nil && req.MinCost != nil {
		answer, err = d.decideForLess(ctx, *in, *req.MinCost, answer)
	}
	if err == nil && (answer.Decision != event.Approve || answer.RiskScore >= summary.Risky) {
		answer.Advice = summary.IntentAdvice(d.governor.Pools(in.Owner), in.Draws, in.Cost)
	}
	return answer, err
}

// decide takes a copy of the intent, since the governor keeps it.
func (d *Daemon) decide(ctx context.Context, in event.Intent, costKnown bool) (api.IntentVerdict, error) {
	key := fnv.New64a()
	fmt.Fprint(key, in.Identity, in.Workload, in.Scope, in.Cost, in.Draws)
	in.Key = key.Sum64()
	var v *event.Verdict
	var err error
	if d.directory.Permits(in.Identity, in.Agent) {
		v, err = d.governor.Declare(ctx, &in, costKnown)
	} else {
		v, err = d.governor.Forbid(&in)
	}
	if err != nil {
		return api.IntentVerdict{}, api.Errorf(http.StatusServiceUnavailable, "%v", err)
	}
	return answerIntent(&in, v), nil
}

// decideForLess follows a denial for want of quota with smaller intents, down to least. Only the arbiter knows what
// budgets and shares leave an agent, so after what the pools have free it tries halves.
func (d *Daemon) decideForLess(ctx context.Context, in event.Intent, least float64,
	denial api.IntentVerdict) (api.IntentVerdict, error) {
	wanted, free := in.Cost, math.Inf(1)
	for _, p := range d.governor.Pools(in.Owner) {
		if factor := in.Draws[p.Resource]; factor > 0 && p.Limit > 0 {
			free = min(free, (p.Remaining-p.Reserved)/factor)
		}
	}
	answer := denial
	for left := smallerAttempts; answer.Decision == event.Deny && slices.Contains(wantOfQuota, answer.Reason) &&
		in.Cost > least; left-- {
		switch {
		case left == 1:
			in.Cost = least
		case free < in.Cost:
			in.Cost = max(least, math.Floor(free))
		default:
			in.Cost = max(least, math.Floor(in.Cost/2))
		}
		in.Adjustment = in.Cost - wanted
		var err error
		if answer, err = d.decide(ctx, in, true); err != nil {
			return answer, err
		}
	}
	if answer.Decision != event.Deny && in.Cost < wanted {
		answer.Decision = event.Modified
		answer.Modifications.CostAdjustment = in.Adjustment
		answer.Reason = denial.Reason
		answer.Rule = denial.Rule
		answer.Remedy = denial.Remedy
	}
	return answer, nil
}

func (d *Daemon) readIntent(req *api.IntentRequest) (*event.Intent, error) {
	for _, field := range [][2]string{
		{"agent_id", req.Agent}, {"identity_id", req.Identity}, {"workload_id", req.Workload}, {"scope_id", req.Scope},
		{"urgency", req.Urgency},
	} {
		switch name, value := field[0], field[1]; {
		case strings.TrimSpace(value) == "":
			return nil, badRequest("%s is missing", name)
		case len(value) > maxName || !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl):
			return nil, badRequest("%s must be at most %d bytes of text without control characters", name, maxName)
		case provider.Redact(value) != value:
			return nil, badRequest("%s looks like a token; give a name, such as one from `ratelord identity list`", name)
		}
	}
	urgency, err := event.ParseUrgency(req.Urgency)
	if err != nil && req.Urgency != api.DefaultUrgency {
		return nil, badRequest("%v", err)
	}
	scope := strings.ToLower(req.Scope)
	parts := event.SplitScope(scope)
	switch {
	case strings.HasPrefix(req.Agent, "sentinel:") && req.Agent != event.UnknownAgent:
		return nil, badRequest("agent_id may not begin with sentinel:, which is kept for ratelord's own names")
	case scope != event.GlobalScope && (parts.Owner == "" || parts.Kind == "repo" && parts.Repo == ""):
		return nil, badRequest("scope_id must be global, org:NAME or repo:OWNER/NAME")
	}
	rules := d.governor.Rules()
	in := &event.Intent{
		Agent: req.Agent, Identity: req.Identity, Workload: req.Workload, Scope: scope,
		Urgency:  rules.Urgency(req.Agent, urgency),
		Declared: true, Draws: rules.Workload(req.Workload), Lifetime: defaultLifetime, MaxWait: longestWait,
	}
	if req.ExpectedCost != nil {
		if in.Cost = *req.ExpectedCost; !validCost(in.Cost) {
			return nil, badRequest("expected_cost must be from 0 to %.0f", maxCost)
		}
	}
	if least := req.MinCost; least != nil && (req.ExpectedCost == nil || *least <= 0 || *least > in.Cost) {
		return nil, badRequest("min_cost must be above 0 and at most expected_cost, which it needs")
	}
	if hint := req.DurationHint; hint != nil {
		if !(*hint > 0 && *hint <= maxLifetime.Seconds()) {
			return nil, badRequest("duration_hint must be above 0 and at most %.0f seconds; longer "+
				"work renews its intent", maxLifetime.Seconds())
		}
		in.Lifetime = time.Duration(*hint * float64(time.Second))
	}
	if req.Pools != nil {
		if in.Draws, err = readPools(req.Pools); err != nil {
			return nil, err
		}
	}
	if in.Draws == nil {
		in.Draws = map[string]float64{pools.Default: 1}
	}
	in.Resource = firstResource(in.Draws)
	return in, nil
}

// firstResource is the one under which an intent on several pools is listed.
func firstResource(draws map[string]float64) string {
	return slices.Min(slices.Collect(maps.Keys(draws)))
}

func validCost(cost float64) bool { return cost >= 0 && cost <= maxCost }

func readPools(given map[string]float64) (map[string]float64, error) {
	if len(given) == 0 || len(given) > maxDraws {
		return nil, badRequest("pools must name 1 to %d resources, such as {\"core\": 1}", maxDraws)
	}
	draws := map[string]float64{}
	for name, factor := range given {
		resource, err := pools.CheckName(name)
		if err != nil {
			return nil, badRequest("pools: %v", err)
		}
		if factor == 0 || !validCost(factor) {
			return nil, badRequest("pools: %s must be above 0 and at most %.0f", resource, maxCost)
		}
		draws[resource] += factor
	}
	return draws, nil
}

// findPools sets a new intent's owner, once the pools that it draws on have been looked at.
func (d *Daemon) findPools(ctx context.Context, in *event.Intent) error {
	for resource := range in.Draws {
		caller, ok := d.directory.Find(ctx, in.Identity, resource)
		if !ok {
			return badRequest("identity_id %q is unknown; register it with `ratelord identity add`, or use the id "+
				"that `ratelord events` shows for its token", in.Identity)
		}
		in.Identity = caller.Identity
		in.Owner = caller.Owner
		in.Offer.Fallbacks = d.directory.Fallbacks(caller, in.Agent)
	}
	return nil
}

// asRenewal makes an intent the keep-alive of an open reservation, whose pools it keeps.
func (d *Daemon) asRenewal(in *event.Intent, id string) error {
	declared, err := d.openReservation("renews", id)
	if err != nil {
		return err
	}
	if declared.Agent != in.Agent {
		return badRequest("renews names an intent of another agent_id")
	}
	in.Reservation = id
	in.Owner = declared.Owner
	in.Identity = declared.Identity
	in.Draws = declared.Draws
	in.MaxWait = 0
	in.Resource = firstResource(in.Draws)
	return nil
}

func (d *Daemon) openReservation(field, id string) (*event.Intent, error) {
	declared, open := d.governor.Reservation(id)
	switch {
	case declared == nil:
		return nil, api.Errorf(http.StatusNotFound, "%s %.40q is not an approved intent", field, provider.Redact(id))
	case !declared.Declared:
		return nil, api.Errorf(http.StatusServiceUnavailable, "%s %q cannot be looked up just now, since the fleet "+
			"is out of touch or it has ended on another node; try again, or ask the node that approved it", field, id)
	case !open:
		return nil, errEnded(field, id)
	}
	return declared, nil
}

func errEnded(field, id string) error {
	return api.Errorf(http.StatusConflict,
		"%s %q has been settled, or its duration_hint has run out; declare a new intent", field, id)
}

func answerIntent(in *event.Intent, v *event.Verdict) api.IntentVerdict {
	answer := api.IntentVerdict{IntentID: in.ID, Decision: event.Approve, RiskScore: v.Risk}
	if in.Reservation != "" {
		answer.IntentID = in.Reservation
	}
	var wait time.Duration
	if !v.Shadow {
		answer.Decision = v.Decision
		answer.Reason = v.Reason
		answer.Rule = v.Rule
		answer.Remedy = v.Remedy
		wait = v.Wait
		answer.Modifications = api.Modifications{WaitSeconds: wait.Seconds(), IdentitySwitch: v.Switch}
	}
	if v.Sends() {
		answer.ExpiresAt = new(time.Now().Add(wait + in.Lifetime).UTC().Truncate(time.Second))
	} else if v.Retry != event.RetryNever {
		answer.RetryAt = new(v.RetryAt.Add(time.Second - 1).UTC().Truncate(time.Second))
	}
	return answer
}

// Settle ends a declared intent, and returns what it did not spend.
func (d *Daemon) Settle(req api.UsageRequest) error {
	switch {
	case req.IntentID == "":
		return badRequest("intent_id is missing")
	case req.Cost == nil:
		return badRequest("cost is missing; 0 gives back all that was not spent through the proxy")
	case !validCost(*req.Cost):
		return badRequest("cost must be from 0 to %.0f", maxCost)
	}
	if _, err := d.openReservation("intent_id", req.IntentID); err != nil {
		return err
	}
	if d.fleet != nil {
		d.fleet.Sync() // what other nodes have drawn is not to be taken for spending past the proxy
		if node := d.governor.Holder(req.IntentID); node != "" {
			return d.fleet.Ask(d.running, node, askUsage, req, new(any))
		}
	}
	closed, err := d.governor.CloseReservation(req.IntentID, *req.Cost)
	if err != nil {
		return api.Errorf(http.StatusServiceUnavailable, "%v", err)
	} else if !closed {
		return errEnded("intent_id", req.IntentID)
	}
	return nil
}

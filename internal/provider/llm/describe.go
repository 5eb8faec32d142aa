package llm

import (
	"bytes"
	"cmp"
	"fmt"
	"math"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// A call is what Describe leaves for Read.
type call struct {
	Prompt
	agent string
	// key tells credentials apart, since each may belong to another workspace or project.
	key uint64
	// holder is what is known of the credential, as of the last answer to this call.
	holder holder
	// subscription says that one seemed to pay for the call when it was made.
	subscription   bool
	freeCacheReads bool
	guessedOutput  float64
	// refused says that the provider had no room for it, which leaves its estimate no benefit of the doubt.
	refused bool
}

const (
	// shortestKey keeps a made-up key such as "x" from being found in every model's name.
	shortestKey = 12
	// leastSilence outlasts every SDK's default time-out. A call ends with its client, so the client's own decides.
	leastSilence = time.Hour
	// unboundOutput is the most that today's models generate when a request sets no bound.
	unboundOutput = 128000
)

// Describe estimates what a call will take. A body that does not parse is the provider's to refuse.
func (p *Provider) Describe(r provider.Request) (provider.Call, error) {
	endpoint, ok := p.endpoint(r.Method, r.URL)
	if !ok {
		return p.describeOther(r), nil
	}
	prompt := readRequest(endpoint, r)
	if r.Partial && prompt.Model == unknownModel {
		return provider.Call{}, provider.ErrCutShort // it would escape its model's caps
	}
	return p.describe(r, prompt), nil
}

func readRequest(endpoint Endpoint, r provider.Request) Prompt {
	body := r.Stream
	if body == nil {
		body = bytes.NewReader(r.Body)
	}
	prompt := readPrompt(endpoint, body, r.Header)
	if secret := r.Credential.Secret; len(secret) >= shortestKey && strings.Contains(prompt.Model, secret) {
		prompt.Model = unknownModel
	}
	return prompt
}

func (p *Provider) describe(r provider.Request, prompt Prompt) provider.Call {
	c := &call{Prompt: prompt, agent: r.Agent,
		key: xxhash.Sum64String(r.Credential.Secret + "\n" + r.Credential.Account)}
	c.holder = p.holders.of(c, r)
	c.subscription = c.holder.planPays()
	c.freeCacheReads = p.api.FreeCacheReads != nil && p.api.FreeCacheReads(c.Model)
	c.guessedOutput = p.estimator.guessOutput(c)
	c.carried = p.responses.context(c.follows)

	e := p.estimator.estimate(c, p.now())
	model := p.modelCall(c, r.Header)
	model.Likely, model.Most = c.likely(e), c.most(e)
	return provider.Call{
		Draws: p.drawsFor(c, e), Model: model, Groups: c.groups(), Detail: c,
		Route: c.Endpoint.Route, Family: path.Base(c.Endpoint.Route),
		Write: true, EndsWithClient: true, Silence: silence(r.Header),
		Estimate: func() []event.Draw { return p.drawsFor(c, p.estimator.estimate(c, p.now())) },
	}
}

// describeOther is for a route whose cost is not known. Rules and pauses hold for it all the same.
func (p *Provider) describeOther(r provider.Request) provider.Call {
	described := provider.Call{
		Draws: []event.Draw{{Pool: "other"}}, Route: "/{path}", Family: "other", Free: true,
		Write: r.Method != http.MethodGet &&
			r.Method != http.MethodHead, EndsWithClient: true, Silence: silence(r.Header),
	}
	if p.api.Stored == nil {
		return described
	}
	if pending := p.responses.pending(p.api.Stored(path.Clean("/" + r.URL.Path))); pending != nil {
		described.Detail = pending
		described.Model = p.modelCall(pending.call, r.Header)
	}
	return described
}

func silence(h http.Header) time.Duration {
	return max(leastSilence, min(2*statedTimeout(h), provider.AnyTime))
}

func (p *Provider) modelCall(c *call, h http.Header) *event.ModelCall {
	model := &event.ModelCall{Provider: p.api.Name, Name: c.Model, Subscription: c.subscription}
	model.Session, model.Subagent = sessionOf(h)
	return model
}

// likely is what the call is expected to use.
func (c *call) likely(e estimate) event.ModelUse {
	use := c.uncached(e.prompt - e.cached)
	use.CacheRead, use.Output = int64(e.cached), int64(e.output)
	return use
}

// most allows for a prompt that is denser than expected, and that misses the cache.
func (c *call) most(e estimate) event.ModelUse {
	const denser = 1.5
	use := c.uncached(math.Ceil(denser * max(e.prompt, c.roughTokens()+c.carried)))
	if !c.Endpoint.NoOutput {
		use.Output = int64(cmp.Or(c.MaxTokens, unboundOutput))
	}
	return use
}

// uncached counts input as the kind that the request asks for.
func (c *call) uncached(tokens float64) event.ModelUse {
	use := event.ModelUse{Tier: c.Tier, Region: c.Region}
	switch c.cacheFor {
	case 0:
		use.Input = int64(tokens)
	case time.Hour:
		use.CacheWrite1h = int64(tokens)
	default:
		use.CacheWrite = int64(tokens)
	}
	return use
}

// An amount is what a call takes in one unit, of which margin may well prove too much.
type amount struct{ units, margin float64 }

type amounts map[pools.Unit]amount

// drawsFor gives what a call is expected to take from each pool.
func (p *Provider) drawsFor(c *call, e estimate) []event.Draw {
	use := c.likely(e)
	taken := p.amounts(c, use.Tokens)
	if !c.refused {
		least := p.amounts(c, event.Tokens{Input: int64(e.leastInput), Output: int64(e.leastOutput)})
		for unit, a := range taken {
			taken[unit] = amount{a.units, max(0, a.units-min(least[unit].units, a.units))}
		}
	}
	if p.pools.chargesBound(c, pools.OutputTokens) {
		taken[pools.OutputTokens] = amount{units: c.MaxTokens} // what is not generated comes back at the end
	}
	return append(p.pools.draws(c, p.api.Usual, taken), p.plans.draws(c, p.listPrice(c, &use), p.now())...)
}

// amounts counts a call's tokens as the limits do.
func (p *Provider) amounts(c *call, t event.Tokens) amounts {
	input, output := float64(t.Prompt()), float64(t.Output)
	if c.freeCacheReads {
		input -= float64(t.CacheRead)
	}
	both := input + output
	if p.api.UpFront != nil {
		both = max(both, p.api.UpFront(&c.Prompt))
	}
	if p.pools.chargesBound(c, pools.Tokens) {
		both = max(both, c.MaxTokens)
	}
	return amounts{
		pools.Requests: {units: 1}, pools.InputTokens: {units: input}, pools.OutputTokens: {units: output},
		pools.Tokens: {units: both},
	}
}

// groups lists the kinds of call that the provider may refuse apart from the rest of a model's.
func (c *call) groups() []string {
	groups := []string{c.sizeGroup()}
	if c.Tier != "" {
		groups = append(groups, c.tierGroup())
	}
	if c.holder.workspace != "" {
		groups = append(groups, c.workspaceGroup())
	}
	if c.holder.onPlan {
		groups = append(groups, planGroup)
	}
	return groups
}

const planGroup = "calls on the subscription"

func (c *call) tierGroup() string      { return c.Tier + " calls to " + c.Model }
func (c *call) workspaceGroup() string { return "calls to " + c.Model + " in " + c.holder.workspace }

// shortPrompt is the number of tokens below which no limit refuses a prompt for its size.
const shortPrompt = 2000

// sizeGroup puts prompts together that are within a factor of two.
func (c *call) sizeGroup() string {
	from, to := 0, shortPrompt
	for float64(to) <= c.roughTokens()+c.carried {
		from, to = to, 2*to
	}
	return fmt.Sprintf("prompts of about %d to %d tokens to %s", from, to, c.Model)
}

package identity

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// Permits reports whether an agent may use an identity. Only a registered one can be limited to certain agents.
func (d *Directory) Permits(identity, agent string) bool {
	c := d.named(identity)
	return c == nil || c.registration == nil || c.registration.permits(agent)
}

func (r *registration) permits(agent string) bool {
	matches := func(glob string) bool { return text.Glob(glob).Matches(agent) }
	return len(r.Agents) == 0 || slices.ContainsFunc(r.Agents, matches)
}

// Fallbacks lists the identities that a caller may be switched to, in the policy file's order. Only the holder of a
// registered credential that the provider still accepts has any.
func (d *Directory) Fallbacks(caller Caller, agent string) []event.Fallback {
	from := d.registered(caller.Identity)
	if from == nil || !from.registration.permits(agent) || from.problem() != "" {
		return nil
	}
	var fallbacks []event.Fallback
	for _, name := range d.governor.Rules().Identity(from.id).Fallbacks {
		to := d.registered(name)
		if to == nil || to.server != from.server || !to.registration.permits(agent) {
			continue
		}
		if d.lookupIsDue(to) { // nobody may ever present it, so nothing else would start the lookup
			d.startOnce(taskKey{lookup: to}, 0, func() { d.lookUp(to) })
		}
		owner := d.owner(to)
		if owner != caller.Owner && d.ownerIsKnown(from) && d.ownerIsKnown(to) && to.ready() {
			fallbacks = append(fallbacks, event.Fallback{Identity: name, Owner: owner})
		}
	}
	return fallbacks
}

// ownerIsKnown is false while a lookup is pending: two such credentials may yet prove to be one user's.
func (d *Directory) ownerIsKnown(c *credential) bool {
	return c.state.Load().lookupAt.IsZero() || d.policyOwner(c) != ""
}

// ready reports whether there is a token to send, or one can be minted now.
func (c *credential) ready() bool {
	if c.minted == nil {
		return c.problem() == ""
	}
	token, due, _ := c.minted.current()
	return c.problem() == "" && (token != "" || due)
}

// Authorization returns the header that presents a registered identity. It may wait for a mint.
func (d *Directory) Authorization(ctx context.Context, identity string) (string, error) {
	c := d.registered(identity)
	if c == nil {
		return "", fmt.Errorf("no identity is registered as %.64q", safe(identity))
	}
	authorization, err := d.authorization(ctx, c)
	if err != nil {
		return "", fmt.Errorf("identity %s: %w", identity, err)
	}
	return authorization, nil
}

func (d *Directory) authorization(ctx context.Context, c *credential) (string, error) {
	if problem := c.problem(); problem != "" {
		return "", errors.New(problem)
	}
	if c.minted == nil {
		return c.authorization, nil
	}
	token, err := d.awaitToken(ctx, c)
	return bearer(token), err
}

package rules

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// maxOverrides bounds the work for each request, which is compared with every one.
	maxOverrides = 1000
	maxName      = 200
)

// A Change is the last word on one override, in the form in which nodes exchange it. Value is nil once it has ended.
type Change struct {
	Key   string
	Value []byte
	At    time.Time
}

func (e entry) change(key string) Change {
	c := Change{Key: key, At: e.Changed}
	if e.Override != nil {
		c.Value, _ = json.Marshal(e.Override) // strings and times
	}
	return c
}

// compile checks an override, and puts its fields in their usual spelling.
func compile(o *api.Override) (policy.Override, error) {
	o.Agent = strings.TrimSpace(o.Agent)
	compiled := policy.Override{Agent: text.Glob(o.Agent), Since: o.Since, Until: o.Until}
	switch {
	case o.Agent == "":
		return compiled, errors.New("agent is missing; give a name, or a glob such as crawler-*")
	case len(o.Agent) > maxName || !utf8.ValidString(o.Agent) || strings.ContainsFunc(o.Agent, unicode.IsControl):
		return compiled, fmt.Errorf("agent must be at most %d bytes of text without control characters", maxName)
	case o.Agent == event.ExternalAgent:
		return compiled, fmt.Errorf("%s is spending that bypasses the proxy, which ratelord cannot stop; send that "+
			"program through it, or revoke its token", o.Agent)
	case o.Agent == event.DaemonAgent:
		return compiled, fmt.Errorf("%s is the daemon itself; `serve --no-own-calls` stops its calls", o.Agent)
	case o.Kind == api.Pause:
		return compiled, nil
	case o.Kind != api.Limit:
		return compiled, fmt.Errorf("%.40q is no kind of override that this release knows", o.Kind)
	case o.USD != "" && o.Cap+o.Pool != "":
		return compiled, errors.New("a limit in dollars takes no cap or pool; set those as a limit of their own")
	case o.USD != "":
		usd, err := event.ParseUSD(o.USD)
		if err != nil {
			return compiled, fmt.Errorf("usd %w", err)
		}
		o.USD = usd.Decimal()
		compiled.USD = &usd
		return compiled, nil
	}
	var err error
	if compiled.Pool, err = pools.CheckPattern(cmp.Or(o.Pool, pools.Default)); err != nil {
		return compiled, err
	}
	if compiled.Cap, err = policy.ParseAmount(o.Cap); err != nil {
		return compiled, fmt.Errorf("cap %w", err)
	}
	o.Pool, o.Cap = compiled.Pool, compiled.Cap.String()
	if !text.Glob(o.Pool).Literal() && strings.HasSuffix(o.Cap, "%") {
		return compiled, errors.New("a limit over several pools needs a cap in units, as their limits differ; " +
			"give one, or name one pool")
	}
	return compiled, nil
}

// Set puts a pause or a limit in force, in place of any for the same agent and pool. length is such as "1h", or "" for
// no end.
func (k *Keeper) Set(now time.Time, o api.Override, length string) (api.Changed, []Change, error) {
	if _, err := compile(&o); err != nil {
		return api.Changed{}, nil, api.Errorf(http.StatusBadRequest, "%v", err)
	}
	if o.Since = now.UTC().Truncate(time.Millisecond); length != "" {
		d, err := policy.ParseDuration(length)
		if err != nil || d <= 0 {
			return api.Changed{}, nil, api.Errorf(http.StatusBadRequest,
				"for is %.40q; give a time with its unit, such as 30m, 1h or 2d", length)
		}
		o.Until = o.Since.Add(d)
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	key := keyOf(&o)
	if k.table.Entries[key].Override == nil && len(k.current.Load().overrides) >= maxOverrides {
		return api.Changed{}, nil, api.Errorf(http.StatusConflict,
			"%d pauses and limits are in force, which is the most; resume some, and use a glob", maxOverrides)
	}
	if before := k.table.Entries[key].Override; before != nil && o.USD != "" {
		o.Since = before.Since // so that a limit which is raised keeps what has been spent
	}
	k.table.Entries[key] = entry{&o, now}
	changed := api.Changed{Overrides: []api.Override{o}, Warnings: k.commit(now)}
	k.record(o.Actor, o.Kind, &o, o.String())
	return changed, []Change{k.table.Entries[key].change(key)}, nil
}

// Resume ends the pauses and limits that were set for this name or glob, and those that it matches.
func (k *Keeper) Resume(now time.Time, agent, actor string) (api.Changed, []Change, error) {
	if agent = strings.TrimSpace(agent); agent == "" {
		return api.Changed{}, nil, api.Errorf(http.StatusBadRequest,
			"agent is missing; give the name or glob that `ratelord status` shows, or * for all")
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	changed := api.Changed{Overrides: []api.Override{}}
	var changes []Change
	var others, still []string
	for _, o := range k.table.inForce() {
		switch key := keyOf(&o); {
		case text.Glob(agent).Matches(o.Agent):
			k.table.Entries[key] = entry{Changed: now}
			changed.Overrides = append(changed.Overrides, o)
			changes = append(changes, Change{Key: key, At: now})
		case text.Glob(o.Agent).Matches(agent):
			still = append(still, fmt.Sprintf("%s still falls under a glob: %s; `ratelord resume %s` ends that",
				text.Printable(agent), o.String(), text.ShellWord(o.Agent)))
		default:
			others = append(others, o.Agent)
		}
	}
	switch {
	case len(changes) > 0:
		changed.Warnings = append(k.commit(now), still...)
		for _, o := range changed.Overrides {
			k.record(actor, "resume", &o, o.Ended())
		}
	case len(still) > 0:
		return changed, nil, api.Errorf(http.StatusConflict, "%s", strings.Join(still, "\n"))
	default:
		warning := text.Printable(agent) + " was neither paused nor limited"
		if near := text.Closest(agent, others); near != "" {
			warning += fmt.Sprintf("; did you mean %q?", near)
		}
		changed.Warnings = []string{warning}
	}
	return changed, changes, nil
}

// expire ends the overrides whose time is up. Every node does so by itself.
func (k *Keeper) expire(now time.Time) {
	over := func(o api.Override) bool { return !o.Until.IsZero() && !now.Before(o.Until) }
	if !slices.ContainsFunc(k.current.Load().overrides, over) {
		return
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	ended := slices.DeleteFunc(k.table.inForce(), func(o api.Override) bool { return !over(o) })
	for _, o := range ended {
		// The time stays, so that this end cannot outrank a later word from another node.
		k.table.Entries[keyOf(&o)] = entry{Changed: k.table.Entries[keyOf(&o)].Changed}
	}
	k.warn(k.commit(now)...)
	for _, o := range ended {
		k.record("", "expire", &o, o.Ended()+", as its time is up")
	}
}

// Changes lists the last word on every override, for the fleet to weigh against its own.
func (k *Keeper) Changes() (changes []Change) {
	k.changing.Lock()
	defer k.changing.Unlock()
	for key, e := range k.table.Entries {
		changes = append(changes, e.change(key))
	}
	return changes
}

// Adopt takes a change that another node made.
func (k *Keeper) Adopt(now time.Time, c Change) {
	var o *api.Override
	if c.Value != nil {
		o = new(api.Override)
		err := json.Unmarshal(c.Value, o)
		if err == nil {
			_, err = compile(o)
		}
		if err != nil || keyOf(o) != c.Key {
			k.opts.Logger.Warn("another node set a pause or limit that this one cannot apply; upgrade it", "key", c.Key,
				"error", err)
			return
		}
		if !o.Until.IsZero() && !now.Before(o.Until) {
			o = nil
		}
	}
	k.changing.Lock()
	defer k.changing.Unlock()
	before := k.table.Entries[c.Key].Override
	k.table.Entries[c.Key] = entry{o, c.At}
	switch {
	case o != nil && (before == nil || *before != *o):
		k.warn(k.commit(now)...)
		k.record(o.Actor, o.Kind, o, o.String()+", through another node")
	case o == nil && before != nil:
		k.warn(k.commit(now)...)
		k.record("", "resume", before, before.Ended()+", through another node")
	}
}

// commit puts the table in force even if it cannot be saved: a full disk is no reason to let a runaway run.
func (k *Keeper) commit(now time.Time) (warnings []string) {
	k.governor.SetRules(k.publish())
	if err := k.table.write(k.tablePath, now); err != nil {
		return []string{"the change is in force but was not saved, so a restart would undo it: " + err.Error()}
	}
	return nil
}

func (k *Keeper) record(actor, action string, o *api.Override, message string) {
	notice := &event.Notice{Message: message, To: action, Actor: actor}
	k.note(event.OperatorAction, &event.Intent{Agent: o.Agent, Resource: o.Pool}, notice)
	k.opts.Logger.Info(message)
}

package launch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

const (
	// reservationLifetime is how long quota stays tied up after `run` is killed outright.
	reservationLifetime = time.Minute
	renewInterval       = reservationLifetime / 4
	maxReserve          = 1e9
)

// ParseReserve reads amounts such as core=300 and search=5.
func ParseReserve(items []string) (map[string]float64, error) {
	pools := map[string]float64{}
	for _, item := range items {
		resource, amount, _ := strings.Cut(item, "=")
		resource = strings.ToLower(strings.TrimSpace(resource))
		units, err := strconv.ParseFloat(strings.TrimSpace(amount), 64)
		if inRange := units > 0 && units <= maxReserve; resource == "" || err != nil || !inRange {
			return nil, fmt.Errorf("--reserve %.60q is not a resource and an amount above 0, such as core=300", item)
		}
		if pools[resource] != 0 {
			return nil, fmt.Errorf("--reserve names %q twice: give one amount for it", resource)
		}
		pools[resource] = units
	}
	return pools, nil
}

// amounts writes quota as "300 core, 5 search".
func amounts(pools map[string]float64) string {
	var parts []string
	for _, resource := range slices.Sorted(maps.Keys(pools)) {
		parts = append(parts,
			strconv.FormatFloat(math.Round(pools[resource]*1000)/1000, 'f', -1, 64)+" "+text.Printable(resource))
	}
	return strings.Join(parts, ", ")
}

// caller is the part of an adminclient.Client that a reservation uses.
type caller interface {
	Call(ctx context.Context, method, route string, in, out any) error
}

// A reservation is a declared intent, kept alive from its approval until it is settled.
type reservation struct {
	daemon caller
	notes  io.Writer

	id           string
	stopRenewing func()
	// ended says that the daemon closed it first.
	ended bool
}

// obtain returns when the job may start.
func (r *reservation) obtain(ctx context.Context, j Job, hosts []string) error {
	identity := j.Identity
	if identity == "" {
		var err error
		if identity, err = r.resolve(ctx, hosts); err != nil {
			return err
		}
	}
	request := api.IntentRequest{
		Agent: j.Attribution.Agent, Identity: identity, Workload: cmp.Or(j.Attribution.Workload, "run"),
		Scope: event.GlobalScope, Urgency: cmp.Or(j.Attribution.Urgency, api.DefaultUrgency),
		Pools: j.Reserve, ExpectedCost: new(1.0), DurationHint: new(reservationLifetime.Seconds()),
	}
	wanted := amounts(j.Reserve)
	for {
		var v api.IntentVerdict
		if err := r.daemon.Call(ctx, http.MethodPost, "/intent", request, &v); err != nil {
			return fmt.Errorf("reserve %s: %w", wanted, err)
		}
		if v.Decision != event.Deny {
			r.id = v.IntentID
			r.stopRenewing = background(context.WithoutCancel(ctx), func(ctx context.Context) { r.renew(ctx, request) })
			wait := time.Duration(v.Modifications.WaitSeconds * float64(time.Second))
			if wait >= time.Second {
				say(r.notes, "reserved %s; starting in %v (%s)", wanted, wait.Round(time.Second), why(v.Reason, v.Rule))
			}
			return sleep(ctx, wait)
		}
		if v.RetryAt == nil {
			return fmt.Errorf("cannot reserve %s (%s), and waiting will not help: see `ratelord explain %s`", wanted,
				why(v.Reason, v.Rule), v.IntentID)
		}
		wait := max(time.Until(*v.RetryAt), time.Second)
		say(r.notes, "cannot reserve %s yet (%s); asking again at %s, in %v",
			wanted, why(v.Reason, v.Rule), time.Now().Add(wait).Format(time.TimeOnly), wait.Round(time.Second))
		if err := sleep(ctx, wait); err != nil {
			return err
		}
	}
}

// renew never stops the command: without a reservation its requests are still governed one by one.
func (r *reservation) renew(ctx context.Context, request api.IntentRequest) {
	request.Renews = r.id
	request.Pools = nil
	request.ExpectedCost = nil
	warned := false
	for sleep(ctx, renewInterval) == nil {
		var v api.IntentVerdict
		err := r.call(ctx, "/intent", request, &v)
		if err == nil && v.Decision == event.Deny {
			err = errors.New(why(v.Reason, v.Rule))
		}
		if hasEnded(err) {
			say(r.notes, "warning: the reservation was released or has lapsed; requests now take "+
				"their turn like any others")
			r.ended = true
			return
		}
		if err != nil && !warned && ctx.Err() == nil {
			say(r.notes, "warning: could not renew the reservation (%v); if it lapses, requests take "+
				"their turn like any others", err)
		}
		warned = err != nil
	}
}

// settle gives back what is left. The proxy has already counted what was spent.
func (r *reservation) settle(ctx context.Context) {
	if r.id == "" {
		return
	}
	if r.stopRenewing(); r.ended {
		return
	}
	if err := r.call(ctx, "/usage", api.UsageRequest{IntentID: r.id, Cost: new(0.0)}, nil); err != nil &&
		!hasEnded(err) {
		say(r.notes, "warning: could not return the reservation (%v); it lapses within %v", err, reservationLifetime)
	}
}

func hasEnded(err error) bool {
	refusal, ok := errors.AsType[*api.Error](err)
	return ok && refusal.Code == http.StatusConflict
}

func (r *reservation) call(ctx context.Context, route string, in, out any) error {
	ctx, cancel := context.WithTimeout(ctx, statusTimeout)
	defer cancel()
	return r.daemon.Call(ctx, http.MethodPost, route, in, out)
}

// resolve names the identity of the token that the command will most likely use.
func (r *reservation) resolve(ctx context.Context, hosts []string) (string, error) {
	if len(hosts) == 0 {
		return "", errors.New("--reserve sets aside GitHub's quota, and this daemon governs no GitHub host")
	}
	host, site, variables := tokenSource(hosts, os.Getenv("GH_HOST"))
	token, source := "", "gh's login"
	if i := slices.IndexFunc(variables, func(name string) bool { return os.Getenv(name) != "" }); i >= 0 {
		token, source = os.Getenv(variables[i]), variables[i]
	} else {
		// Empty without gh or a login.
		out, _ := exec.CommandContext(ctx, "gh", "auth", "token", "--hostname", site).Output()
		token = string(out)
	}
	if token = strings.TrimSpace(token); token == "" {
		return "", fmt.Errorf("--reserve must know whose quota to take: set %s, log in with `gh auth "+
			"login`, or pass --identity", variables[0])
	}
	var resolved api.Resolved
	if err := r.daemon.Call(ctx, http.MethodPost, "/identities/resolve", api.ResolveRequest{Token: token, Host: host},
		&resolved); err != nil {
		return "", fmt.Errorf("find the token's owner: %w", err)
	}
	if resolved.Rejected {
		return "", fmt.Errorf("cannot reserve: %s does not accept the token in %s (401); replace "+
			"it, or pass --identity", host, source)
	}
	return resolved.Identity, nil
}

// tokenSource picks a governed host, and says where gh would look for its token.
func tokenSource(hosts []string, ghHost string) (host, site string, variables []string) {
	host = hosts[0]
	for _, candidate := range hosts {
		if site := cmp.Or(strings.ToLower(ghHost), "github.com"); candidate == "api."+site {
			host = candidate
			break
		} else if candidate == site {
			host = candidate
		}
	}
	variables = []string{"GH_TOKEN", "GITHUB_TOKEN"}
	if host == "api.github.com" || strings.HasSuffix(host, ".ghe.com") {
		return host, strings.TrimPrefix(host, "api."), variables
	}
	return host, host, slices.Concat([]string{"GH_ENTERPRISE_TOKEN", "GITHUB_ENTERPRISE_TOKEN"}, variables)
}

func why(reason, rule string) string {
	words := event.Because(reason)
	if rule != "" {
		words += "; rule " + rule
	}
	return text.Printable(words)
}

// background runs work until stop is called, which waits for it.
func background(ctx context.Context, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		work(ctx)
	}()
	return func() {
		cancel()
		<-done
	}
}

package govern

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/header"
	"github.com/ratelord/ratelord/internal/util/text"
	"github.com/ratelord/ratelord/proxy/internal/problem"
	"github.com/ratelord/ratelord/proxy/internal/relay"
)

const (
	// MaxNameBytes bounds the name of an agent, a workload or a run.
	MaxNameBytes  = 128
	maxScopeBytes = 256
	maxPathBytes  = 512
	maxCost       = 1_000_000
	longestWait   = 24 * time.Hour

	// nameEnds are what ends a name in a User-Agent.
	nameEnds = "/ \t(;,"
)

var requestHeaders = []string{"Agent", "Workload", "Urgency", "Scope", "Cost", "Max-Wait", "Intent"}

// A claim is what a caller says of a request. Zero values stand for what it leaves unsaid.
type claim struct {
	agent, workload string
	urgency         event.Urgency
	run             string
	// runCap is what the run may spend in all, or 0.
	runCap event.USD
	// ceiling is set by a password, which also fixes the agent.
	ceiling event.Urgency

	scope       string
	cost        float64
	maxWait     time.Duration
	hasMaxWait  bool
	reservation string
}

// A Login is the claim in a proxy URL or a base URL's prefix.
type Login struct {
	claim
	// problem is answered to each request rather than to the CONNECT, whose body no client shows.
	problem *problem.Problem
}

// ParseLogin reads AGENT~WORKLOAD~URGENCY~RUN~MAXWAIT~MAXUSD. ceiling is the most urgency that its password allows,
// or 0 if none was needed.
func ParseLogin(user string, ceiling event.Urgency) Login {
	login := Login{claim: claim{ceiling: ceiling}}
	if err := login.readUser(user); err != nil {
		login.problem = problem.BadRequest("in the URL's AGENT~WORKLOAD~URGENCY~RUN~MAXWAIT~MAXUSD, %v.", err)
	}
	return login
}

// Agent is the name claimed, fit for a log.
func (l Login) Agent() string { return fit(l.agent, "", MaxNameBytes) }

// Run is the id of the run claimed, or "".
func (l Login) Run() string { return l.run }

func (c *claim) readUser(user string) error {
	fields := [...]string{"Agent", "Workload", "Urgency", "Run", "Max-Wait", "Max-USD"}
	parts := strings.SplitN(user, "~", len(fields)+1)
	if len(parts) > len(fields) {
		return fmt.Errorf("there are more than %d parts", len(fields))
	}
	for i, part := range parts {
		if part = strings.TrimSpace(part); part == "" {
			continue
		}
		if err := c.set(fields[i], part); err != nil {
			return fmt.Errorf("the %s %w", strings.ToLower(fields[i]), err)
		}
	}
	return nil
}

// readHeaders lays the X-Ratelord-* headers over the claim, and takes them out of the request.
func (c *claim) readHeaders(h http.Header) *problem.Problem {
	for name, values := range h {
		field, ours := strings.CutPrefix(name, relay.OwnHeaderPrefix)
		if !ours {
			continue
		}
		if !slices.Contains(requestHeaders, field) {
			return unknownHeader(field)
		}
		if len(slices.Compact(values)) > 1 {
			return problem.BadRequest("%s is given twice with different values; send it once.", name)
		}
		value := strings.TrimSpace(values[0])
		if value == "" {
			return problem.BadRequest("%s is empty; give it a value or leave it out.", name)
		}
		if err := c.set(field, value); err != nil {
			return problem.BadRequest("%s %v.", name, err)
		}
		delete(h, name)
	}
	return nil
}

func unknownHeader(field string) *problem.Problem {
	advice := "those end in " + strings.Join(requestHeaders, ", ") + "."
	if near := text.Closest(field[:min(len(field), MaxNameBytes)], requestHeaders); near != "" {
		advice = "did you mean " + relay.OwnHeaderPrefix + near + "?"
	}
	return problem.BadRequest("%.140s is not a request header of ratelord's; %s", relay.OwnHeaderPrefix+field, advice)
}

// set's errors read on from the field's name. They never quote the value, which might be a misplaced token.
func (c *claim) set(field, value string) (err error) {
	if field != "Scope" && len(value) > MaxNameBytes {
		return fmt.Errorf("is longer than %d bytes", MaxNameBytes)
	}
	switch field {
	case "Agent":
		if strings.HasPrefix(strings.ToLower(value), "sentinel:") {
			return errors.New("begins with sentinel:, which is kept for ratelord's own names; choose another")
		}
		if c.ceiling == 0 || c.agent == "" {
			c.agent = value
		}
	case "Workload":
		c.workload = value
	case "Run":
		c.run = value
	case "Max-USD":
		c.runCap, err = event.ParseUSD(value)
		if err != nil || c.runCap == 0 || c.run == "" {
			return errors.New("is not dollars above 0, such as 2 or 0.50, after the name of a run")
		}
	case "Intent":
		c.reservation = value
	case "Urgency":
		if c.urgency, err = event.ParseUrgency(value); err != nil {
			return errors.New("is not one of high, normal, background")
		}
	case "Scope":
		c.scope = strings.ToLower(provider.Redact(value))
		if !isScope(c.scope) {
			return fmt.Errorf("is not global, org:NAME or repo:OWNER/NAME, in at most %d bytes", maxScopeBytes)
		}
	case "Cost":
		c.cost, err = strconv.ParseFloat(value, 64)
		if err != nil || !(c.cost >= 0 && c.cost <= maxCost) {
			return fmt.Errorf("is not a number from 0 to %d", maxCost)
		}
	case "Max-Wait":
		seconds, err := strconv.ParseFloat(value, 64)
		if err != nil || !(seconds >= 0) || math.IsInf(seconds, 0) {
			return errors.New("is not a number of seconds, such as 30 or 0.5")
		}
		c.maxWait = time.Duration(min(seconds, longestWait.Seconds()) * float64(time.Second))
		c.hasMaxWait = true
	}
	return nil
}

func isScope(scope string) bool {
	parts := event.SplitScope(scope)
	return len(scope) <= maxScopeBytes && !strings.ContainsAny(scope, " \t") &&
		(scope == event.GlobalScope || parts.IsOrg() || parts.IsRepo())
}

// drawOn resolves the reservation that the claim names, by header or as its run, and fills the gaps from it.
func (c *claim) drawOn(g Governor) *problem.Problem {
	id := cmp.Or(c.reservation, c.run)
	if id == "" {
		return nil
	}
	declared, open := g.Reservation(id)
	switch {
	case declared == nil && c.reservation != "":
		return problem.BadRequest("X-Ratelord-Intent names no declared intent; " +
			"send the intent_id of an approved POST /intent, or leave the header out.")
	case declared == nil || !open:
		c.reservation = ""
		return nil
	case c.ceiling != 0 && declared.Agent != c.agent:
		return problem.New(http.StatusForbidden, "the intent in X-Ratelord-Intent or the URL was declared by "+
			"another agent; declare one as this password's agent.")
	}
	c.reservation = id
	c.agent = cmp.Or(c.agent, declared.Agent)
	c.workload = cmp.Or(c.workload, declared.Workload)
	c.urgency = cmp.Or(c.urgency, declared.Urgency)
	return nil
}

// nameAgent goes by the User-Agent if the claim names nobody. secret is the request's own token.
func (c *claim) nameAgent(h http.Header, secret string) {
	if c.agent == "" {
		c.agent = agentOf(header.First(h, "User-Agent"))
	}
	c.agent = fit(c.agent, secret, MaxNameBytes)
}

// intent joins the claim to what the request itself shows.
func (c *claim) intent(r *http.Request, call *provider.Call, secret string) event.Intent {
	in := event.Intent{
		Agent:    c.agent,
		Workload: fit(cmp.Or(c.workload, call.Family), secret, MaxNameBytes),
		Scope:    fit(cmp.Or(call.Scope, c.scope, event.GlobalScope), secret, maxScopeBytes),
		Run:      fit(c.run, secret, MaxNameBytes),
		Method:   fit(r.Method, secret, MaxNameBytes),
		Path:     fit(r.URL.Path, secret, maxPathBytes),
		Route:    fit(call.Route, secret, maxPathBytes),
		Urgency:  c.urgency, Reservation: c.reservation, MaxWait: c.maxWait,
		Write: call.Write, Creates: call.Creates, Estimate: call.Estimate, PageSize: call.PageSize,
	}
	for _, group := range call.Groups {
		in.Groups = append(in.Groups, fit(group, secret, maxPathBytes))
	}
	if call.Model != nil {
		model := *call.Model
		model.Session = fit(model.Session, secret, MaxNameBytes)
		model.Subagent = fit(model.Subagent, secret, MaxNameBytes)
		model.RunCap = c.runCap
		in.Model = &model
	}
	in.SetDraws(call.Draws)
	if !call.Free && len(call.Draws) == 1 { // a caller's one figure cannot stand for several
		in.Cost = max(in.Cost, c.cost)
	}
	return in
}

func agentOf(userAgent string) string {
	// gh says which coding agent runs it.
	if strings.HasPrefix(userAgent, "GitHub CLI ") {
		if _, name, _ := strings.Cut(userAgent, " Agent/"); name != "" && !strings.ContainsAny(name[:1], nameEnds) {
			userAgent = name
		}
	}
	if end := strings.IndexAny(userAgent, nameEnds); end >= 0 {
		userAgent = userAgent[:end]
	}
	if userAgent == "" {
		return event.UnknownAgent
	}
	return "ua:" + userAgent
}

// fit makes a caller's text fit for the ledger: no token, nothing unprintable, and at most limit bytes.
func fit(s, secret string, limit int) string {
	s = text.Printable(provider.Redact(provider.Blank(s, secret)))
	if len(s) > limit {
		return strings.Clone(strings.ToValidUTF8(s[:limit], ""))
	}
	return s
}

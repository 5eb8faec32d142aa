package cli

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/policy"
	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

func newPolicy(a *app) *cobra.Command {
	return group("policy", "Write, check and try out a policy file", newPolicyInit(a), newPolicyCheck(a),
		newPolicyTest(a))
}

// loadRules reads a policy file or, for none or the word default, the built-in policy.
func (a *app) loadRules(path string) (*policy.Set, error) {
	if path == "" || path == api.DefaultPolicy {
		return policy.Parse("default policies", a.defaultPolicies)
	}
	return policy.LoadOver(path, a.defaultPolicies)
}

func policyFileArg(args []string) string {
	if len(args) == 0 {
		return "policies.yaml"
	}
	return args[0]
}

func newPolicyInit(a *app) *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:     "init [FILE]",
		Short:   "Write the default policy file, as policies.yaml unless named",
		Example: "  ratelord policy init\n  ratelord policy init - | less",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := policyFileArg(args)
			if path == "-" {
				_, err := cmd.OutOrStdout().Write(a.defaultPolicies)
				return err
			}
			mode := os.O_EXCL
			if force {
				mode = os.O_TRUNC
			}
			file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|mode, 0o644)
			if errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%s exists; name another file, or overwrite it with --force", path)
			} else if err != nil {
				return err
			}
			_, err = file.Write(a.defaultPolicies)
			if err := errors.Join(err, file.Close()); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "Wrote %[1]s. Edit it, then:\n  ratelord policy check %[1]s\n"+
				"  ratelord serve --policies %[1]s   # or, if the daemon is running: ratelord reload %[1]s\n", path)
			return err
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "overwrite the file if it exists")
	return cmd
}

func newPolicyCheck(a *app) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Validate a policy file, policies.yaml unless named",
		Long: "Validate a policy file, policies.yaml unless named, as the daemon would. Errors and warnings go " +
			"to standard error.\n\n" +
			"Conditions can use these names:" + conditionNames(),
		Example: "  ratelord policy check policies.yaml\n  ratelord policy check --json policies.yaml",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := policyFileArg(args)
			rules, err := a.loadRules(path)
			if err != nil {
				// Without the program's name in front, editors can jump to each file:line.
				fmt.Fprintln(cmd.ErrOrStderr(), err)
				return exitCode(1)
			}
			for _, warning := range rules.Warnings {
				fmt.Fprintln(cmd.ErrOrStderr(), "warning:", warning)
			}
			if asJSON {
				return printJSON(cmd.OutOrStdout(), rules)
			}
			policies, count := rules.Count()
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s is valid. Policies: %d, rules: %d, budgets: %d, hash: %s\n",
				path, policies, count, len(rules.Budgets), rules.Hash)
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print what the file means, with every default filled in")
	return cmd
}

// conditionNames lists the names with a line for each group.
func conditionNames() string {
	var list, bare, last string
	for _, name := range policy.Names() {
		switch prefix, _, dotted := strings.Cut(name, "."); {
		case !dotted:
			bare += " " + name
		case prefix != last:
			list, last = list+"\n  "+name, prefix
		default:
			list += " " + name
		}
	}
	return list + "\n " + bare
}

// madeUp holds the flags of `policy test`. Those that need no conversion are bound straight to the intent and facts.
type madeUp struct {
	intent               event.Intent
	facts                policy.Facts
	urgency, at          string
	resetIn, window, tte time.Duration
}

func newPolicyTest(a *app) *cobra.Command {
	var m madeUp
	var path string
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "test [FILE]",
		Short: "Judge a made-up intent by a policy file, offline",
		Long: "Judge a made-up intent by a policy file, or by the default rules if none is named, and show " +
			"each rule that matched.\n" +
			"Only the rules are run. The daemon also applies GitHub's limits, budgets and fair shares; " +
			"see `ratelord simulate`.",
		Example: "  ratelord policy test policies.yaml --agent ci-1 --method POST --scope repo:acme/site\n" +
			"  ratelord policy test --agent crawler --urgency background --remaining 400 --risk 0.8 --status warning",
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				if path != "" {
					return usagef("name the file once, as FILE or with --policies")
				}
				path = args[0]
			}
			if err := m.complete(cmd.Flags().Changed); err != nil {
				return usageError{err}
			}
			rules, err := a.loadRules(path)
			if err != nil {
				return err
			}
			outcome := m.judge(rules)
			if asJSON {
				return printJSON(cmd.OutOrStdout(), outcome)
			}
			return outcome.print(cmd.OutOrStdout())
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVar(&path, "policies", "", "the policy `file`, in place of FILE")
	flags.StringVar(&m.intent.Agent, "agent", event.UnknownAgent, "who asks")
	flags.StringVar(&m.intent.Identity, "identity", "", "the credential's name")
	flags.StringVar(&m.intent.Owner, "owner", "", "the account that is charged, such as user:ada")
	flags.StringVar(&m.intent.Workload, "workload", "", "the kind of work")
	flags.StringVar(&m.intent.Scope, "scope", event.GlobalScope, "global, org:NAME or repo:OWNER/NAME")
	flags.StringVar(&m.urgency, "urgency", "", "high, normal or background (default: the agent's)")
	flags.StringVar(&m.intent.Method, "method", "GET", "the request's method")
	flags.StringVar(&m.intent.Path, "path", "/", "the request's path")
	flags.BoolVar(&m.intent.Write, "write", false,
		"the request is a write (default: by the method; false in pool graphql)")
	flags.Float64Var(&m.facts.Cost, "cost", 1, "the intent's cost in `units`")
	flags.StringVar(&m.facts.Resource, "pool", pools.Default, "the pool it draws on")
	flags.Float64Var(&m.facts.Limit, "limit", 5000, "the pool's limit in `units`; 0 for an unknown pool")
	flags.Float64Var(&m.facts.Remaining, "remaining", 0, "`units` left (default: the limit)")
	flags.DurationVar(&m.window, "window", time.Hour, "the length of the pool's window")
	flags.DurationVar(&m.resetIn, "reset-in", 0, "time to the reset (default: half the window)")
	flags.Float64Var(&m.facts.Forecast.PExhaustion, "risk", 0,
		"the `chance`, 0 to 1, that the pool runs dry before the reset")
	flags.Float64Var(&m.facts.PUrgentExhaustion, "urgent-risk", 0,
		"the `chance` that more urgent work and outside use alone empty it")
	flags.DurationVar(&m.tte, "tte", 0,
		"time to exhaustion (default: halfway to the reset at the quantiles that --risk reaches, else never)")
	flags.Float64Var(&m.facts.AgentBurnRate, "burn-rate", 0, "the agent's and identity's demand, in `units` a second")
	flags.Float64Var(&m.facts.TargetShare, "target-share", 0,
		"the agent's fair rate, in `units` a second (default: the limit over the window)")
	flags.StringVar(&m.facts.Status, "status", "ok", "ok, warning or degraded")
	flags.BoolVar(&m.facts.Stale, "stale", false, "the pool's figures are stale")
	flags.BoolVar(&m.facts.CanSwitch, "can-switch", false, "a fallback identity is on offer")
	flags.StringVar(&m.at, "at", "", "the `time`, as 2030-01-07T10:00:00Z (default: now)")
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// complete checks the flags and fills in those whose defaults depend on others.
func (m *madeUp) complete(given func(flag string) bool) (err error) {
	in, f := &m.intent, &m.facts
	if f.Resource, err = pools.CheckName(f.Resource); err != nil {
		return fmt.Errorf("--pool: %w", err)
	}
	if m.urgency != "" {
		if in.Urgency, err = event.ParseUrgency(m.urgency); err != nil {
			return err
		}
	}
	if f.Now = time.Now(); m.at != "" {
		if f.Now, err = time.Parse(time.RFC3339, m.at); err != nil {
			return fmt.Errorf("--at %q is not a time such as 2030-01-07T10:00:00Z", m.at)
		}
	}
	if f.Status = strings.ToLower(f.Status); !slices.Contains([]string{"ok", "warning", "degraded"}, f.Status) {
		return fmt.Errorf("--status %q is not one of ok, warning, degraded", f.Status)
	}
	in.Scope, in.Method = strings.ToLower(in.Scope), strings.ToUpper(in.Method)
	if in.Scope != event.GlobalScope && !strings.Contains(in.Scope, ":") {
		return fmt.Errorf("--scope %q is not global, org:NAME or repo:OWNER/NAME", in.Scope)
	}
	if !given("write") {
		in.Write = !pools.Describe(f.Resource).Queries &&
			!slices.Contains([]string{"GET", "HEAD", "OPTIONS"}, in.Method)
	}
	if !given("remaining") {
		f.Remaining = f.Limit
	}
	if !given("reset-in") {
		m.resetIn = m.window / 2
	}
	f.SecondsToReset = m.resetIn.Seconds()
	f.WindowSeconds = m.window.Seconds()
	f.IdentityBurnRate = f.AgentBurnRate
	if !given("target-share") {
		f.TargetShare = f.Limit / f.WindowSeconds
	}
	if f.StaleSeconds = f.WindowSeconds; f.Stale {
		f.SecondsUnheard = 2 * f.StaleSeconds
	}
	quantile := func(tail float64) float64 {
		switch {
		case given("tte"):
			return m.tte.Seconds()
		case f.Forecast.PExhaustion > tail:
			return f.SecondsToReset / 2
		}
		return math.Inf(1)
	}
	f.Forecast.P50 = quantile(0.5)
	f.Forecast.P90 = quantile(0.1)
	f.Forecast.P99 = quantile(0.01)
	return m.checkRanges()
}

func (m *madeUp) checkRanges() error {
	const most = 1e9
	f := &m.facts
	if m.window <= 0 {
		return errors.New("--window must be above 0, such as 1h")
	}
	for _, c := range []struct {
		flag       string
		value, max float64
	}{
		{"cost", f.Cost, most}, {"limit", f.Limit, most}, {"remaining", f.Remaining, f.Limit},
		{"reset-in", f.SecondsToReset, f.WindowSeconds}, {"tte", m.tte.Seconds(), most},
		{"risk", f.Forecast.PExhaustion, 1}, {"urgent-risk", f.PUrgentExhaustion, 1},
		{"burn-rate", f.AgentBurnRate, most}, {"target-share", f.TargetShare, most},
	} {
		if inRange := 0 <= c.value && c.value <= c.max; !inRange {
			return fmt.Errorf("--%s is %g; it runs from 0 to %.0f", c.flag, c.value, c.max)
		}
	}
	return nil
}

// testOutcome is what `policy test` reports.
type testOutcome struct {
	Action        policy.Action `json:"action"`
	Rule          string        `json:"rule,omitempty"`
	Condition     string        `json:"condition,omitempty"`
	Retry         bool          `json:"retry"`
	WaitSeconds   float64       `json:"wait_seconds"`
	Fair          bool          `json:"fair"`
	MaxAgeSeconds float64       `json:"max_age_seconds"`
	Role          string        `json:"role,omitempty"`
	Env           string        `json:"env,omitempty"`
	Urgency       string        `json:"urgency"`
	Matched       []string      `json:"matched"`
	Shadowed      []string      `json:"shadowed,omitempty"`
	Budgets       []string      `json:"budgets"`
	Errors        []string      `json:"errors"`
}

func (m *madeUp) judge(rules *policy.Set) testOutcome {
	in, f := &m.intent, &m.facts
	in.Urgency = rules.Urgency(in.Agent, in.Urgency)
	f.Intent, f.Agent = in, rules.Agent(in.Agent)
	ruling := rules.Judge(f)
	o := testOutcome{
		Action: ruling.Action, Rule: ruling.Rule, Condition: ruling.Condition, Retry: ruling.Retry,
		WaitSeconds: ruling.Wait.Seconds(), Fair: ruling.FairRule != "", MaxAgeSeconds: ruling.MaxAge.Seconds(),
		Role: f.Agent.Role, Env: f.Agent.Env, Urgency: in.Urgency.String(),
		Matched: append([]string{}, ruling.Matched...), Budgets: []string{}, Errors: []string{},
	}
	if o.Action == policy.Defer {
		o.WaitSeconds = f.SecondsToReset
	}
	for _, would := range ruling.Shadowed {
		o.Shadowed = append(o.Shadowed, would.String())
	}
	for _, budget := range rules.Budgets {
		if budget.CoversPool(f.Resource) && budget.Holds(in.Agent, in.Workload, in.Identity, in.Scope) {
			o.Budgets = append(o.Budgets, budget.Name)
		}
	}
	for _, err := range ruling.Errors {
		o.Errors = append(o.Errors, err.Error())
	}
	return o
}

func (o testOutcome) print(out io.Writer) error {
	verdict := []string{o.Action.String()}
	if o.Action == policy.Deny && o.Retry {
		verdict = append(verdict, "come back shortly")
	} else if o.Action == policy.Deny {
		verdict = append(verdict, "for good")
	}
	if o.WaitSeconds > 0 {
		verdict = append(verdict, fmt.Sprintf("wait %.6g s", o.WaitSeconds))
	}
	if o.Fair {
		verdict = append(verdict, "paced once the agent is past its fair share")
	}
	if o.MaxAgeSeconds > 0 {
		verdict = append(verdict, fmt.Sprintf("a copy up to %.6g s old may be served", o.MaxAgeSeconds))
	}
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	rows := func(label string, values ...string) {
		for _, value := range values {
			fmt.Fprintf(w, "%s\t%s\n", label, text.Printable(value))
		}
	}
	rows("Agent", fmt.Sprintf("role %s, env %s, urgency %s", cmp.Or(o.Role, "none"), cmp.Or(o.Env, "none"), o.Urgency))
	rows("Matched", o.Matched...)
	rows("In shadow", o.Shadowed...)
	rows("Error", o.Errors...)
	rows("Budget", o.Budgets...)
	rows("Verdict", strings.Join(verdict, "; "))
	if o.Rule == "" {
		rows("Because", "no rule applies")
	} else {
		rows("Because", o.Rule+": "+o.Condition)
	}
	return w.Flush()
}

package cli

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/ratelord/ratelord/internal/sim"
	"github.com/ratelord/ratelord/internal/sim/backtest"
)

const scenarioHelp = `Play scenarios on the real arbiter in virtual time, and show what came of each agent's calls and jobs, beside no
proxy and a token bucket. Without a name, play all that are built in: %s.

A scenario file is one pool. Only agents, with a name and rate each, is required:

  resource: core
  limit: 5000
  window: 1h
  windows: 1
  warmup: 0            # windows that are played but not scored
  secondary: false     # GitHub enforces its secondary limits, and all agents use one route
  min_delay: 80ms      # a round trip to GitHub
  max_delay: 120ms
  agents:
    - {name: triage, rate: 0.3}                                   # calls a second, at random
    - {name: crawler, urgency: background, rate: 10, workers: 8}  # each sends again as soon as it may
    - {name: job, rate: 10, workers: 4, calls: 1500, start: 5m}   # a job, once in each window
    - {name: ci, rate: 3, calls: 20, calls_max: 100, every: 2m, poisson: true, fresh: number}
    - {name: laptop, rate: 0.4, bypass: true}                     # does not use the proxy

An agent also takes runs, copies, loop, as, untagged, workload, costs, creates, repeats and runaway, which
docs/simulating.md explains. For a language model, give its limits for a minute in place of the pool:

  model: {requests: 1000, input_tokens: 450000, output_tokens: 90000}
  windows: 10
  agents:
    - {name: coder, rate: 2, workers: 8, input_tokens: 8000, output_tokens: 500, stream: 4s}`

// simulateFlags are the flags of simulate.
type simulateFlags struct {
	policies, arrivals, client string
	behind                     []string
	seed                       uint64
	maxWait, deadline          time.Duration
	brief, asJSON              bool
}

func newSimulate(a *app) *cobra.Command {
	var f simulateFlags
	cmd := &cobra.Command{
		Use:   "simulate [SCENARIO | FILE | DIRECTORY]...",
		Short: "See how a policy file governs made-up traffic",
		Long:  fmt.Sprintf(scenarioHelp, strings.Join(sim.Shipped(), ", ")),
		Example: `  ratelord simulate runaway
  ratelord simulate mine.yaml --policies policies.yaml
  ratelord simulate scenarios/ --client gh --deadline 10m --brief
  ratelord simulate --backtest arrivals.txt`,
		ValidArgs: sim.Shipped(),
		Args:      cobra.ArbitraryArgs,
		RunE: func(cmd *cobra.Command, names []string) error {
			if f.arrivals == "" {
				return f.simulate(a, cmd, names)
			}
			if len(names) > 0 {
				return usagef("--backtest takes no scenario")
			}
			return runBacktest(cmd.OutOrStdout(), f.arrivals, f.asJSON)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.policies, "policies", "", "policy `file`, in place of the built-in one")
	flags.StringVar(&f.client, "client", "", "give jobs a `client` that never retries: "+strings.Join(sim.ClientNames(),
		", ")+" (default: they retry as told)")
	flags.DurationVar(&f.maxWait, "max-wait", 0,
		"the longest `wait` that agents name, such as 10m (default: what the client can bear)")
	flags.DurationVar(&f.deadline, "deadline", 0,
		"also fail a job that ends this `long` after it would have ungoverned, such as 10m")
	flags.StringSliceVar(&f.behind, "behind", []string{"ratelord", "no-proxy", "token-bucket"},
		"the `proxies` to compare")
	flags.Uint64Var(&f.seed, "seed", 1, "seed of the random arrivals and delays")
	flags.StringVar(&f.arrivals, "backtest", "",
		"score the forecaster on a `file` of arrival times in seconds, one to a line")
	flags.BoolVar(&f.brief, "brief", false, "print a line for each scenario and proxy, without the agents")
	flags.BoolVar(&f.asJSON, "json", false, "print JSON")
	return cmd
}

// options returns how to play behind each of the chosen proxies.
func (f *simulateFlags) options(a *app, cmd *cobra.Command) (all []sim.Options, err error) {
	options := sim.Options{Seed: f.seed, Deadline: f.deadline}
	if cmd.Flags().Changed("deadline") && f.deadline <= 0 {
		return nil, usagef("--deadline must be above 0, such as 10m; leave it out for no deadline")
	}
	if f.client != "" {
		if options.Client, err = sim.FindClient(f.client); err != nil {
			return nil, usageError{err}
		}
	}
	if f.maxWait < 0 || f.maxWait > 24*time.Hour {
		return nil, usagef("--max-wait must be from 0s to 24h")
	} else if cmd.Flags().Changed("max-wait") {
		options.MaxWait = &f.maxWait
	}
	if options.Rules, err = a.loadRules(f.policies); err != nil {
		return nil, err
	}
	for _, name := range f.behind {
		options.Proxy = strings.ReplaceAll(name, "-", " ")
		if slices.Contains([]string{sim.Ratelord, sim.NoProxy, sim.TokenBucket}, options.Proxy) {
			all = append(all, options)
		}
	}
	if len(all) < max(1, len(f.behind)) {
		return nil, usagef("--behind takes one or more of ratelord, no-proxy and token-bucket, with commas between")
	}
	return all, nil
}

func (f *simulateFlags) simulate(a *app, cmd *cobra.Command, names []string) error {
	options, err := f.options(a, cmd)
	if err != nil {
		return err
	}
	if len(names) == 0 {
		names = sim.Shipped()
	}
	results, err := sim.Compare(names, options)
	if err != nil {
		return err
	}
	if f.asJSON {
		return printJSON(cmd.OutOrStdout(), results)
	}
	return results.WriteText(cmd.OutOrStdout(), f.brief)
}

func runBacktest(out io.Writer, path string, asJSON bool) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	score, err := backtest.Run(file)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if asJSON {
		return printJSON(out, score)
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "%d PREDICTIONS\tBRIER SCORE\tRAN OUT THOUGH UNDER 1%% LIKELY\n", score.Predictions)
	fmt.Fprintf(table, "ratelord\t%.3f\t%.1f%%\nstraight line\t%.3f\t%.1f%%\n", score.Brier, 100*score.Missed,
		score.StraightLineBrier, 100*score.StraightLineMissed)
	return table.Flush()
}

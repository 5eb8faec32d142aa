package sim

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/policy"
)

const (
	seeds   = 20
	windows = 3
)

// A target bounds one figure of a scenario's outcome.
type target struct {
	figure    string
	of        func(*Outcome) float64
	low, high float64
}

func agentIn(o *Outcome, name string) AgentOutcome {
	for _, a := range o.Agents {
		if a.Name == name {
			return a
		}
	}
	panic("no agent " + name)
}

func used(least float64) target {
	return target{"quota used", func(o *Outcome) float64 { return o.Used }, least, 1}
}

func prompt(name string, least float64) target {
	return target{name + " prompt", func(o *Outcome) float64 { return float64(agentIn(o, name).Prompt) / float64(agentIn(o, name).Asked) }, least, 1}
}

func most(figure string, bound float64, of func(AgentOutcome) float64) target {
	return target{figure, func(o *Outcome) (worst float64) {
		for _, a := range o.Agents {
			worst = max(worst, of(a))
		}
		return worst
	}, math.Inf(-1), bound}
}

var (
	unslowed  = most("slowdown", 1.05, func(a AgentOutcome) float64 { return a.Slowdown })
	unrefused = target{"refused by GitHub", func(o *Outcome) float64 { return float64(o.Refused) }, math.Inf(-1), 0}
)

// A bucket that holds something as the scoring begins can give out more than its refill.
var floodPaced = []target{unrefused, prompt("light", 0.95), {"rate used", used(0).of, 0.95, 1.1}}

var targets = map[string][]target{
	"calm":       {unrefused, most("held", 0, func(a AgentOutcome) float64 { return float64(a.Held) })},
	"burst":      {unrefused, unslowed},
	"bigjob":     {unrefused, unslowed},
	"runaway":    {unrefused, prompt("production", 0.999), prompt("triage", 0.99), used(0.99)},
	"unlabelled": {unrefused, prompt("production", 0.99), prompt("triage", 0.99), used(0.99)},
	"greed": {unrefused, {"Jain's index", func(o *Outcome) float64 { return o.Jain }, 0.98, 1.0001}, used(0.99),
		most("seconds unserved", 60, func(a AgentOutcome) float64 { return a.LongestUnserved })},
	"latecomer":      {unrefused, prompt("release", 1), used(0.99)},
	"ambush":         {most("seconds unserved", 60, func(a AgentOutcome) float64 { return a.LongestUnserved })},
	"model-requests": floodPaced,
	"model-input":    floodPaced,
	"model-output":   floodPaced,
	"outside": {{unrefused.figure, unrefused.of, unrefused.low, windows}, used(0.98), // one last request may lose a race
		most("share refused", 0.001, func(a AgentOutcome) float64 { return float64(a.Refused) / float64(a.Asked) })},
}

func defaultRules(t testing.TB) *policy.Set {
	t.Helper()
	rules, err := policy.Load("../../policies.yaml")
	if err != nil {
		t.Fatal(err)
	}
	return rules
}

// With -v this prints the worst figures that docs/results.md gives.
func TestScenariosMeetTheirTargets(t *testing.T) {
	rules := defaultRules(t)
	for _, name := range Shipped() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, err := Load(name)
			if err != nil || len(targets[name]) == 0 {
				t.Fatal("no scenario or no targets: ", err)
			}
			s.Windows = max(s.Windows, windows)
			lows, highs := map[string]float64{}, map[string]float64{}
			for seed := range seeds {
				if testing.Short() && seed > 1 {
					break
				}
				// Even seeds draw each delay from the whole range. Odd ones keep to their own 50 ms of it.
				if s.MinDelay, s.MaxDelay = 50*time.Millisecond, 400*time.Millisecond; seed%2 == 1 {
					s.MinDelay += 300 * time.Millisecond * time.Duration(seed-1) / (seeds - 2)
					s.MaxDelay = s.MinDelay + 50*time.Millisecond
				}
				o := Run(s, Options{Proxy: Ratelord, Rules: rules, Seed: uint64(seed)})
				for _, want := range targets[name] {
					got := want.of(&o)
					if !(want.low <= got && got <= want.high) {
						t.Errorf("seed %d: %s is %.4f, want %v to %v", seed, want.figure, got, want.low, want.high)
					}
					if seed == 0 {
						lows[want.figure] = got
					}
					lows[want.figure], highs[want.figure] = min(lows[want.figure], got), max(highs[want.figure], got)
				}
			}
			summary := ""
			for _, want := range targets[name] {
				summary += fmt.Sprintf("%s %.4g to %.4g; ", want.figure, lows[want.figure], highs[want.figure])
			}
			t.Log(summary)
		})
	}
}

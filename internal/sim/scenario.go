package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ratelord/ratelord/internal/provider/pools"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// maxCalls keeps a run to seconds and its memory small.
const maxCalls = 20_000_000

// A Scenario is traffic on one of GitHub's pools, or on one model.
type Scenario struct {
	About    string        `yaml:"about"`
	Resource string        `yaml:"resource"`
	Limit    float64       `yaml:"limit"`
	Window   time.Duration `yaml:"window"`
	Windows  int           `yaml:"windows"`
	// Model puts the buckets of a language model in the place of the pool.
	Model *Model `yaml:"model"`
	// Warmup is how many of the windows are played but not scored.
	Warmup int `yaml:"warmup"`
	// Secondary makes GitHub enforce its secondary limits, and puts all agents on one route.
	Secondary bool `yaml:"secondary"`
	// Each request's round trip is drawn evenly from between these.
	MinDelay time.Duration `yaml:"min_delay"`
	MaxDelay time.Duration `yaml:"max_delay"`
	Agents   []Agent       `yaml:"agents"`
}

// A Model gives what each of its buckets holds, and regains in a window. 0 is no limit.
type Model struct {
	Requests     float64 `yaml:"requests"`
	InputTokens  float64 `yaml:"input_tokens"`
	OutputTokens float64 `yaml:"output_tokens"`
}

// An Agent makes Rate calls a second: from Workers that each send again as soon as they may or, with none, at random.
type Agent struct {
	Name    string        `yaml:"name"`
	Urgency string        `yaml:"urgency"`
	Rate    float64       `yaml:"rate"`
	Workers int           `yaml:"workers"`
	Start   time.Duration `yaml:"start"`

	// Calls makes it a job of that many calls, or of a random number up to CallsMax. Otherwise it is steady traffic.
	Calls    int `yaml:"calls"`
	CallsMax int `yaml:"calls_max"`
	// A job starts once in each window, or once in Every, or with Loop a second after it ends.
	Every   time.Duration `yaml:"every"`
	Poisson bool          `yaml:"poisson"`
	Loop    bool          `yaml:"loop"`
	// Runs bounds its starts, and each start is of Copies jobs at once.
	Runs   int `yaml:"runs"`
	Copies int `yaml:"copies"`

	// As is the name that the proxy sees. Fresh makes a new one for each run: "number" or "word".
	As    string `yaml:"as"`
	Fresh string `yaml:"fresh"`
	// Untagged leaves out the run id that `ratelord run` would add.
	Untagged bool   `yaml:"untagged"`
	Workload string `yaml:"workload"`

	// Costs are taken in turn.
	Costs   []float64 `yaml:"costs"`
	Creates bool      `yaml:"creates"`
	// Repeats is how many different requests it has, if it sends the same ones again and again.
	Repeats int `yaml:"repeats"`

	// A call to a model has about so many tokens, and its answer takes Stream to generate.
	InputTokens  int           `yaml:"input_tokens"`
	OutputTokens int           `yaml:"output_tokens"`
	Stream       time.Duration `yaml:"stream"`

	// Runaway makes it retry for ever, and leaves its jobs unscored.
	Runaway bool `yaml:"runaway"`
	// Bypass sends its calls straight to the provider.
	Bypass bool `yaml:"bypass"`

	urgency event.Urgency
}

func newScenario() *Scenario {
	return &Scenario{Resource: pools.Default, Limit: 5000, Window: time.Hour, Windows: 1,
		MinDelay: 80 * time.Millisecond, MaxDelay: 120 * time.Millisecond}
}

// period is the most that passes from one window's opening to the next one's, on a busy pool.
func (s *Scenario) period() time.Duration { return s.Window + 2*time.Second }

// Check reports the first mistake in a scenario.
func (s *Scenario) Check() error {
	switch {
	case len(s.Agents) == 0:
		return errors.New("it has no agents")
	case s.Resource == "":
		return errors.New("resource must name a pool, such as core, search or graphql")
	case !(s.Limit >= 1 && s.Limit <= 1e12) || s.Window < 2*time.Second || s.Window > 24*time.Hour || s.Windows < 1 ||
		s.Windows > 1000:
		return errors.New("limit must be from 1 to 1e12, window from 2s to 24h, and windows from 1 to 1000")
	case s.Warmup < 0 || s.Warmup >= s.Windows:
		return errors.New("warmup must be from 0 to one less than windows, so that something is scored")
	case s.MinDelay < 0 || s.MaxDelay < s.MinDelay || s.MaxDelay > 10*time.Second:
		return errors.New("min_delay and max_delay must be in order, and from 0s to 10s")
	}
	if err := s.checkModel(); err != nil {
		return err
	}
	names, calls := map[string]bool{}, 0.0
	for i := range s.Agents {
		a := &s.Agents[i]
		if a.Name == "" || names[a.Name] {
			return fmt.Errorf("agent %d needs a name of its own; `as` gives several agents one name at the proxy", i+1)
		}
		if err := a.check(s); err != nil {
			return fmt.Errorf("agent %q: %w", a.Name, err)
		}
		names[a.Name], calls = true, calls+a.mostCalls(s)
	}
	if calls > maxCalls {
		return fmt.Errorf("it could make more than %d calls; lower the rates or the windows", maxCalls)
	}
	return nil
}

func (s *Scenario) checkModel() error {
	m, usual := s.Model, newScenario()
	switch {
	case m == nil:
		if slices.ContainsFunc(s.Agents,
			func(a Agent) bool { return a.InputTokens != 0 || a.OutputTokens != 0 || a.Stream != 0 }) {
			return errors.New("input_tokens, output_tokens and stream describe calls to a model, so add model")
		}
		return nil
	case !(m.Requests >= 1 && min(m.InputTokens, m.OutputTokens) >= 0 &&
		max(m.Requests, m.InputTokens, m.OutputTokens) <= 1e12):
		return errors.New("model needs requests of at least 1, and input_tokens and output_tokens from 0 to 1e12")
	case s.Secondary || s.Resource != usual.Resource || s.Limit != usual.Limit:
		return errors.New("resource, limit and secondary are GitHub's, so leave them out beside model")
	}
	fits := func(usual int, limit float64) bool { return usual >= 0 && (limit == 0 || 2*float64(usual) <= limit) }
	for _, a := range s.Agents {
		if !fits(a.InputTokens, m.InputTokens) || !fits(a.OutputTokens, m.OutputTokens) || a.Stream < 0 ||
			a.Stream > 10*time.Minute || len(a.Costs) > 0 || a.Creates {
			return fmt.Errorf("agent %q: its tokens must be from 0 to half the model's limits and stream from 0s to "+
				"10m, with no costs or creates", a.Name)
		}
	}
	return nil
}

func (a *Agent) check(s *Scenario) (err error) {
	switch {
	case !(a.Rate >= 1e-6 && a.Rate <= 1e9) || a.Workers < 0 || a.Workers > 10000:
		return errors.New("it needs a rate above 0, and 0 to 10000 workers")
	case a.Start < 0 || a.Start >= time.Duration(s.Windows)*s.period():
		return errors.New("start must lie within the scenario's windows")
	case min(a.Calls, a.Runs, a.Copies, a.Repeats) < 0 || a.Every < 0 || a.Every > 1000*24*time.Hour:
		return errors.New("calls, runs, copies, repeats and every may not be negative, nor every above 24000h")
	case a.Calls == 0 && (a.CallsMax != 0 || a.Every > 0 || a.Poisson || a.Loop || a.Runs > 0):
		return errors.New("calls_max, every, poisson, loop and runs describe a job, so add calls")
	case a.CallsMax != 0 && a.CallsMax < a.Calls:
		return errors.New("calls_max may not be below calls")
	case a.Loop && (a.Every > 0 || a.Poisson):
		return errors.New("a loop starts again when it ends, so leave out every and poisson")
	case a.Fresh != "" && a.Fresh != "number" && a.Fresh != "word":
		return fmt.Errorf("fresh is %.40q, but must be number or word", a.Fresh)
	case slices.ContainsFunc(a.Costs, func(cost float64) bool { return !(cost >= 1 && cost <= s.Limit) }):
		return errors.New("each of costs must be from 1 to the limit")
	case a.Urgency != "":
		a.urgency, err = event.ParseUrgency(a.Urgency)
	}
	return err
}

func (a *Agent) mostCalls(s *Scenario) float64 {
	length := float64(s.Windows) * s.Window.Seconds()
	each := a.Rate * length
	if a.Calls > 0 && !a.Loop {
		starts := length / cmp.Or(a.Every, s.Window).Seconds()
		if a.Runs > 0 {
			starts = min(starts, float64(a.Runs))
		}
		each = max(1, starts) * max(1, min(each, float64(max(a.Calls, a.CallsMax))))
	}
	return max(1, each, float64(a.Workers)) * float64(max(1, a.Copies))
}

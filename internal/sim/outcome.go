package sim

// An Outcome is what came of a scenario behind one kind of proxy.
type Outcome struct {
	Proxy string `json:"proxy"`
	// Used is the share of the quota that was spent, in the scored window that spent least.
	Used float64 `json:"quota_used"`
	// Refused counts the provider's refusals of calls that did not bypass the proxy.
	Refused int `json:"refused_by_github"`
	// Jain is the fairness index of what the agents were served: 1 if all got the same.
	Jain float64 `json:"jain"`
	JobCounts
	Agents []AgentOutcome `json:"agents"`
}

// JobCounts count the scored jobs. One that failed is not also slowed.
type JobCounts struct {
	Jobs   int `json:"jobs"`
	Failed int `json:"jobs_failed"`
	Slowed int `json:"jobs_slowed"`
	// Failures counts the failed jobs by cause: a verdict's reason, or one of the causes below.
	Failures map[string]int `json:"failures,omitempty"`
}

// What ends a job, besides a refusal by ratelord.
const (
	refusedByProvider = "refused_by_provider"
	timedOut          = "timed_out"
	unfinished        = "unfinished"
	late              = "late"
)

// Add counts the other jobs too.
func (c *JobCounts) Add(other JobCounts) {
	c.Jobs, c.Slowed = c.Jobs+other.Jobs, c.Slowed+other.Slowed
	for cause, n := range other.Failures {
		c.fail(cause, n)
	}
}

func (c *JobCounts) fail(cause string, n int) {
	if c.Failures == nil {
		c.Failures = map[string]int{}
	}
	c.Failed += n
	c.Failures[cause] += n
}

// An AgentOutcome counts the calls of the scored windows. A call that is retried counts once.
type AgentOutcome struct {
	Name   string `json:"name"`
	Asked  int    `json:"asked"`
	Served int    `json:"served"`
	Prompt int    `json:"prompt"`
	// Held counts the calls that the proxy delayed or refused. Refused counts those that the provider refused, scored
	// or not.
	Held    int `json:"held"`
	Refused int `json:"refused_by_github"`
	// LongestUnserved is the most seconds for which it had a call waiting and none served.
	LongestUnserved float64 `json:"longest_unserved_seconds"`
	// Slowdown compares a job's slowest run with the same run on an endless quota. It is a lower bound if the job
	// did not finish, and leaves out runs that a refusal or a time-out ended.
	Slowdown float64 `json:"slowdown,omitempty"`
	JobCounts
}

// A Total sums the outcomes of several scenarios behind one kind of proxy.
type Total struct {
	Proxy   string `json:"proxy"`
	Refused int    `json:"refused_by_github"`
	JobCounts
}

// Sum adds up outcomes of one kind of proxy.
func Sum(outcomes []Outcome) (t Total) {
	for _, o := range outcomes {
		t.Proxy, t.Refused = o.Proxy, t.Refused+o.Refused
		t.Add(o.JobCounts)
	}
	return t
}

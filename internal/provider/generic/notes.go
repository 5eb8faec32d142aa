package generic

import (
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// maxNotes bounds each kind of note.
const maxNotes = 16

// notes are what has been understood of a host, for an operator to read.
type notes struct {
	answers, refusals, unavailable int
	keyHeaders, senseless, paced   []string
	// counters has the latest of each pool, whoever's it is.
	counters map[string]*counter
}

func note(list *[]string, words ...string) {
	for _, word := range words {
		if len(*list) < maxNotes && !slices.Contains(*list, word) {
			*list = append(*list, word)
		}
	}
}

func (n *notes) noteKey(h http.Header, c *call) {
	if h.Get(c.api.Credential) != "" {
		note(&n.keyHeaders, c.api.Credential)
	} else {
		note(&n.keyHeaders, provider.KeyHeadersIn(h)...)
	}
}

func (n *notes) noteAnswer(a *account, r *provider.Reading, senseless []string) {
	n.answers++
	note(&n.senseless, senseless...)
	switch {
	case r.Usage.Refusal == event.RefusedPace:
		note(&n.paced, r.Usage.CoveredPool)
		n.refusals++
	case r.Usage.Refusal != 0:
		n.refusals++
	case r.Usage.Status == http.StatusServiceUnavailable:
		n.unavailable++
	}
	for _, l := range r.Limits {
		if n.counters == nil {
			n.counters = map[string]*counter{}
		}
		if n.counters[l.Resource] != nil || len(n.counters) < maxNotes {
			n.counters[l.Resource] = a.counterOf(l.Resource)
		}
	}
}

// Understood says what the host's answers have shown since the daemon started.
func (p *Provider) Understood() (found []api.Finding) {
	say := func(fix, format string, args ...any) {
		found = append(found, api.Finding{Text: provider.Redact(fmt.Sprintf(format, args...)), Fix: fix})
	}
	typed := p.api()
	if len(typed.Limits) > 0 {
		say("", "the policy file allows %s", strings.Trim(fmt.Sprint(typed.Limits), "[]"))
	}
	for _, pool := range typed.Pools {
		if len(pool.Limits) > 0 {
			say("", "the policy file allows %s %s", pool.Name, strings.Trim(fmt.Sprint(pool.Limits), "[]"))
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	n := &p.notes
	if n.answers == 0 {
		say("", "it has not answered since the daemon started")
		return found
	}
	say("", "%d answers, %d of them refusals", n.answers, n.refusals)
	if len(n.keyHeaders) > 0 {
		say("", "keys come in %.200s", strings.Join(n.keyHeaders, ", "))
	} else {
		say("", "no key was seen, so all callers share one pool; if keys come in a header, name it as `credential`")
	}
	for _, pool := range slices.Sorted(maps.Keys(n.counters)) {
		say("", "its headers show %s: %s", pool, n.counters[pool])
	}
	if len(n.paced) > 0 {
		say("", "the rate of %s is learnt from refusals", strings.Join(n.paced, ", "))
	} else if len(n.counters) == 0 {
		say("", "its headers show no limit; one will be learnt from its first refusal")
	}
	if len(n.senseless) > 0 {
		say("if the limit is known, write it as `limits` under `apis` in the policy file",
			"%.200s made no sense, and was ignored", strings.Join(n.senseless, ", "))
	}
	if n.unavailable > 0 && len(typed.Refusal.Status) == 0 {
		say("if that is how it says \"too fast\", write `refusal: {status: 503}` under `apis` in the policy file",
			"%d answers were 503, which was taken for a failure", n.unavailable)
	}
	return found
}

func (c *counter) String() string {
	switch c.renewal {
	case sliding:
		return fmt.Sprintf("%.0f in a sliding window of %v", c.limit, c.length)
	case bucket:
		return fmt.Sprintf("a bucket of %.0f that regains about %.3g a second", c.limit, c.rate)
	}
	return fmt.Sprintf("%.0f in a window of %v", c.limit, c.length)
}

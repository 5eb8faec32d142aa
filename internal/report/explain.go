package report

import (
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

// How far from the time in an id the ledger is read.
const (
	firstRecordWithin = 5 * time.Minute
	answerWithin      = time.Hour       // after the longest wait, or the end of a reservation
	stragglersWithin  = 5 * time.Second // a declared intent is settled in a record for each resource
	maxRenewals       = 100
)

// The states of an Explanation.
const (
	StateHeld     = "held"     // no decision is recorded
	StateDenied   = "denied"   // nothing was sent
	StateApproved = "approved" // no end is recorded
	StateFinished = "finished"
)

// An Explanation is the body of GET /explain/{id}. Its Event is the intent's intent_decided or, while there is no
// decision, its intent_submitted: the intent, the pools and forecasts at that moment, the rules that matched, the
// one that decided, and the remedy.
type Explanation struct {
	State string `json:"state"`
	Event
	// Hold is the intent_submitted of an intent that had to wait, or still does.
	Hold *Event `json:"hold,omitempty"`
	// Tries are the earlier ones that the provider refused, oldest first. The rest is about the last.
	Tries []Try `json:"tries,omitempty"`
	// Renewals are the last 100 decisions on keeping a declared intent alive.
	Renewals []Event `json:"renewals,omitempty"`
	// Drawn counts the proxied requests that drew on a declared intent.
	Drawn int `json:"requests_drawn,omitempty"`
	// End is the usage_observed that ended the intent.
	End *Event `json:"end,omitempty"`
	// Spent is what it finally cost, by resource, with the requests that drew on it.
	Spent map[string]float64 `json:"spent"`
	// Estimated lists the resources of Spent whose cost no answer stated.
	Estimated []string `json:"estimated_resources,omitempty"`
}

// A Try is one sending of a request: its intent_decided, and the usage_observed with the provider's refusal.
type Try struct {
	Decided Event `json:"decided"`
	Refused Event `json:"refused"`
}

// Explain gathers what the ledger holds on one intent.
func Explain(l *ledger.Ledger, id string) (*Explanation, error) {
	id = strings.ToLower(strings.TrimSpace(id))
	made, ok := event.IDTime(id)
	if !ok {
		return nil, api.Errorf(http.StatusBadRequest, "%.40q is not an intent id: take the 16 characters of an "+
			"answer's X-Ratelord-Intent header, or one from `ratelord events`", id)
	}
	var first uint64
	err := l.Scan(ledger.Query{From: made.Add(-time.Second), To: made.Add(firstRecordWithin), Reuse: true},
		func(r *event.Record) error {
			if r.Intent.ID != id {
				return nil
			}
			first = r.Seq
			return errEnough
		})
	if err == nil {
		return nil, api.Errorf(http.StatusNotFound, "the ledger has no intent %s, made %s: it may be mistyped, past "+
			"the ledger's retention, or from another node or --data-dir",
			id, made.UTC().Format(time.RFC3339))
	} else if !errors.Is(err, errEnough) {
		return nil, err
	}

	// From here on the order of the ledger counts, whatever the clock did.
	s := story{Explanation: Explanation{Spent: map[string]float64{}}, id: id}
	if err := l.Scan(ledger.Query{After: first - 1, Reuse: true}, s.follow); err != nil && !errors.Is(err, errEnough) {
		return nil, err
	}
	return &s.Explanation, nil
}

// A story is an Explanation in the making.
type story struct {
	Explanation
	id       string
	deadline time.Time
}

func (s *story) follow(r *event.Record) error {
	in := r.Intent
	if in.ID != s.id && in.Reservation != s.id {
		if r.Time.After(s.deadline) {
			return errEnough
		}
		return nil
	}
	if s.End == nil && (in.Declared || in.ID == s.id) {
		if latest := r.Time.Add(in.MaxWait).Add(in.Lifetime).Add(answerWithin); latest.After(s.deadline) {
			s.deadline = latest
		}
	}

	if in.ID == s.id && in.Resent > 0 && s.End != nil && r.Types.Has(event.IntentSubmitted) {
		s.Tries = append(s.Tries, Try{s.Event, *s.End})
		s.State = ""
		s.Hold = nil
		s.End = nil
		s.deadline = r.Time.Add(in.MaxWait).Add(answerWithin)
	}

	decided := r.Types.Has(event.IntentDecided) && r.Verdict != nil
	switch undecided := s.State == "" || s.State == StateHeld; {
	case decided && in.ID == s.id && undecided:
		s.Event, s.State = eventOf(r, event.IntentDecided), StateApproved
		if r.Verdict.Decision == event.Deny && !r.Verdict.Shadow {
			s.State = StateDenied
			return errEnough
		}
	case decided && in.Declared:
		s.Renewals = append(s.Renewals[max(0, len(s.Renewals)+1-maxRenewals):], eventOf(r, event.IntentDecided))
	case decided:
		s.Drawn++
	case r.Types.Has(event.IntentSubmitted) && in.ID == s.id && undecided:
		s.Event, s.State = eventOf(r, event.IntentSubmitted), StateHeld
		s.Hold = new(s.Event)
	}

	if !r.Types.Has(event.UsageObserved) || r.Usage == nil || r.Usage.Outcome == event.Moved {
		return nil
	}
	s.Spent[in.Resource] = finite(s.Spent[in.Resource] + r.Usage.Cost)
	if r.Usage.Estimated && !slices.Contains(s.Estimated, in.Resource) {
		s.Estimated = append(s.Estimated, in.Resource)
	}
	if in.ID != s.id || in.Extra { // a request's own resource is settled last
		return nil
	}
	s.End = new(eventOf(r, event.UsageObserved))
	if s.State == "" { // retention has taken the decision
		s.Event = *s.End
	}
	s.State, s.deadline = StateFinished, r.Time.Add(stragglersWithin)
	if r.Usage.Resend {
		s.deadline = r.Time.Add(firstRecordWithin)
	} else if !in.Declared {
		return errEnough
	}
	return nil
}

package arbiter

import (
	"fmt"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/share"
	"github.com/ratelord/ratelord/arbiter/internal/times"
	"github.com/ratelord/ratelord/internal/schema/event"
)

// The rules of verdicts that the provider decided: by its limit, by a refusal, or by failing.
const (
	limitRule   = "provider/limit"
	backOffRule = "provider/back-off"
	outageRule  = "provider/emergency-stop"
)

// A gate is one thing that can keep an intent waiting.
type gate struct {
	kind      gateKind
	name, key string
}

type gateKind uint8

const (
	noGate gateKind = iota

	// These open when answers arrive.
	firstAnswerGate
	refundGate
	slotGate
	leaseGate

	// These open at a known time.
	ruleGate
	operatorGate
	resendGate
	pauseGate
	outageGate
	unknownGate
	capGate
	reserveGate
	quotaGate
	paceGate
	bucketGate
	meterGate
)

// An obstacle is a gate as one intent meets it.
type obstacle struct {
	gate     gate
	resource string
	units    float64
	// until is when the gate opens for the head of the line, and turn when it should for this intent.
	until, turn time.Time
	// recheck is when to try again, should nothing happen before.
	recheck time.Time
	// spacing is the time that the intent takes of the gate, and latest the furthest that a retry is put off.
	spacing time.Duration
	latest  time.Time
	// final refuses even an intent that could wait.
	final bool

	reason, rule string
	retry        event.Retry
	// have and need are the figures that advice quotes.
	have, need float64
	why        share.Why
	// spent says how a budget in dollars stands, if that is the obstacle.
	spent string
	// member tells apart the lines of one agent whose runs are paced apart.
	member string
}

// awaitAnswers returns the obstacle of a gate that opens when answers arrive.
func awaitAnswers(g gate, resource string, units float64) obstacle {
	return obstacle{gate: g, resource: resource, units: units, reason: event.AwaitingAnswers}
}

func (ob *obstacle) awaitsAnswers() bool { return ob.gate.kind > noGate && ob.gate.kind < ruleGate }

// sleeps reports whether each intent waits for a time of its own, so that there is no line.
func (ob *obstacle) sleeps() bool {
	return ob.gate.kind == ruleGate || ob.gate.kind == operatorGate || ob.gate.kind == resendGate
}

// scarce reports whether the provider would refuse the intent too, or an operator has ruled it out for now.
// A caller that names no wait is not held long for that, since a long silence looks like a hang.
func (ob *obstacle) scarce() bool {
	switch ob.gate.kind {
	case operatorGate, resendGate, pauseGate, outageGate, capGate, reserveGate, quotaGate:
		return true
	}
	return ob.reason == event.DeferUntilReset
}

// heldReason is the reason given when the intent is served later rather than refused.
func (ob *obstacle) heldReason() string {
	if kind := ob.gate.kind; kind == capGate || kind == reserveGate || kind == quotaGate {
		return event.DeferUntilReset
	}
	return ob.reason
}

// consider keeps the worse of two obstacles: one that never opens, else the one that opens last.
func (ob *obstacle) consider(other obstacle) {
	other.turn = times.Later(other.turn, other.until)
	other.recheck = times.Earlier(other.recheck, other.until)
	worse := other.retry == event.RetryNever || other.turn.After(ob.turn)
	if ob.gate.kind == noGate || ob.retry != event.RetryNever && worse {
		*ob = other
	}
}

func (ob *obstacle) advice() string {
	switch ob.gate.kind {
	case capGate:
		if ob.spent != "" {
			return "a higher cap in " + ob.rule
		}
		return fmt.Sprintf("a higher cap in %s: %.0f of it were left, and %.0f needed", ob.rule, ob.have, ob.need)
	case reserveGate:
		return fmt.Sprintf("a smaller reserve in %s: %.0f were left outside reserves, and %.0f needed",
			ob.rule, ob.have, ob.need)
	case quotaGate:
		return fmt.Sprintf("more quota: %.0f could be spent, and %.0f were needed", ob.have, ob.need)
	case paceGate:
		return fmt.Sprintf("high urgency, a reserve, a slower pace or a lower keep_back: it had used %.0f, "+
			"and %.0f of its fair share were left", ob.why.Used, ob.have)
	case bucketGate:
		return fmt.Sprintf("a slower pace or a higher limit: %s had %.0f to spare, and about %.0f were needed",
			ob.resource, ob.have, ob.need)
	case meterGate, slotGate:
		return fmt.Sprintf("a slower pace or a higher %s, of which it could use %.0f", ob.rule, ob.have)
	case pauseGate, resendGate:
		return "the end of the back-off that followed the provider's refusal"
	case outageGate:
		return "the provider answering again"
	case unknownGate:
		return "a known limit: send one request for this resource through the proxy, or let the daemon poll"
	}
	return "answers to the requests in flight"
}

package quota

import (
	"math"
	"time"

	"github.com/ratelord/ratelord/arbiter/internal/times"
)

const (
	// After a refusal the rate falls to just under the one that was served, and passes the one that was refused some
	// cycleCalls later. So about one call in that many is spent on finding out whether the limit has risen.
	margin     = 0.03
	cycleCalls = 128
	// Past that, the growth doubles with every doublingCalls, up to the fastest, which a first guess begins with.
	doublingCalls = 24
	fastestGrowth = 0.1
	fastestRate   = 1e6 // calls a second
	// guessPeriod is the least that a guess is stated for, and the longest that it waits unasked.
	guessPeriod = time.Minute
	// longestStall is the longest wait during which the bucket stays as it is. A longer one is probed, so it must
	// refill.
	longestStall = 5 * time.Minute
	// guessMemory is the least time for which a guess outlasts its latest refusal.
	guessMemory = 10 * time.Minute
)

// A Guess is a limit that no answer shows, as learnt from refusals. The pool then has a bucket that refills at Rate.
// Each node of a fleet finds its own.
type Guess struct {
	Rate float64
	// Growth is the share by which the rate rises with each call that had to keep to it.
	Growth  float64
	Refused time.Time
}

// A Run is the calls that were served since the last refusal or rest.
type Run struct {
	From, Last time.Time
	Served     float64
	// Rested says that it follows a rest.
	Rested bool
	// InSecond were served in the second that began at Second.
	Second   time.Time
	InSecond float64
}

// CountServed notes a call that the provider did not refuse, and raises or forgets the guess.
func (p *Pool) CountServed(now time.Time) {
	run, g := &p.Run, p.Guess
	gap, rest := now.Sub(times.Later(run.Last, run.From)), guessPeriod
	if g != nil {
		rest = max(time.Second, times.Seconds((p.Depth()+2)/g.Rate))
	}
	if gap > rest {
		*run = Run{From: now, Rested: true}
	}
	if now.Sub(run.Second) >= time.Second {
		run.Second, run.InSecond = now, 0
	}
	run.Served++
	run.InSecond++
	run.Last = now
	switch {
	case g == nil:
	case now.Sub(g.Refused) > max(guessMemory, 2*p.Length(), times.Seconds(2*cycleCalls/g.Rate)):
		p.dropLimit()
		p.SeeNoLimits(now)
	case p.Level(now) < p.Depth()-1 || gap.Seconds() < 2/g.Rate:
		overdue := max(0, run.Served-cycleCalls)
		growth := min(fastestGrowth, g.Growth*math.Exp2(overdue/doublingCalls))
		p.setRate(now, g.Rate*(1+growth))
	}
}

// LearnRefusal follows the refusal of a call sent at a time. wait is what the provider asked for, or 0. A pool that has
// no guess yet goes by the run of the one that the call was listed under.
func (p *Pool) LearnRefusal(now, sent time.Time, wait time.Duration, listed *Pool) {
	g, resumes := p.Guess, now.Add(wait)
	switch {
	case g == nil && listed.Run.Served == 0 && wait > 0:
		return // someone else emptied it, which tells nothing of its size
	case g == nil:
		p.firstGuess(now, resumes, listed.Run)
		p.Run = Run{From: resumes}
	case !sent.After(g.Refused): // it was in flight beside the one before
	case p.Run.Served == 0:
		resumes = times.Later(resumes, now.Add(min(now.Sub(p.Run.From)/2, guessPeriod)))
	default:
		p.nextGuess(now, resumes)
		p.Run = Run{From: resumes}
	}
	p.Guess.Refused = now
	// The refused call has been refunded. Where the provider names no time, nothing says that it will have any to
	// spare.
	p.Drain(now, 1)
	if wait == 0 {
		p.Bucket.Level = min(0, p.Bucket.Level)
	}
	if wait <= longestStall {
		p.Bucket.At = times.Later(p.Bucket.At, resumes)
	}
}

// ResumeGuess lets a guess's bucket refill from the time that a back-off was lifted.
func (p *Pool) ResumeGuess(lifted time.Time) {
	if p.Guess != nil && lifted.After(p.Guess.Refused) && p.Run.From.After(lifted) {
		p.Run.From = lifted
		p.Bucket.At = times.Earlier(p.Bucket.At, lifted)
	}
}

// firstGuess takes the calls that were served before the refusal for all that the provider allows until it resumes.
func (p *Pool) firstGuess(now, resumes time.Time, run Run) {
	rateOf := func(calls float64, from time.Time) float64 { return calls / max(1, resumes.Sub(from).Seconds()) }
	depth, rate := run.Served, rateOf(run.Served, run.From)
	if lately := rateOf(run.InSecond, run.Second); lately > rate {
		depth, rate = run.InSecond, lately
	}
	if depth == 0 || now.Sub(run.Last) > guessPeriod {
		depth, rate = 1, rateOf(1, now)
	}
	p.dropLimit()
	p.Guess = &Guess{Rate: rate, Growth: fastestGrowth}
	p.Bucket = &Bucket{Level: 1, At: now, Depth: depth}
	p.Learnt = max(guessPeriod, times.Seconds(depth/rate).Round(time.Second))
	p.Limit = rate * p.Learnt.Seconds()
	p.Unmetered = false
	p.Seen = now
	p.setRate(now, rate)
}

// nextGuess follows a run that began and ended with nothing to spare, so that it was served at about the true rate.
// After a rest it is rather the burst that was too large.
func (p *Pool) nextGuess(now, resumes time.Time) {
	g, run := p.Guess, p.Run
	rate := (1 - margin) * min(g.Rate, run.Served/max(resumes.Sub(run.From).Seconds(), 1/g.Rate))
	if run.Rested && run.Served < p.Depth() {
		p.Bucket.Depth = max(1, min(run.Served, p.Depth()/2))
	}
	rate = max(rate, g.Rate/2)
	g.Growth = math.Log(g.Rate/rate) / cycleCalls
	p.setRate(now, rate)
}

func (p *Pool) setRate(now time.Time, rate float64) {
	p.Drain(now, 0) // what was regained at the old rate
	p.Guess.Rate = min(rate, fastestRate)
	p.Learnt = max(p.Learnt, times.Seconds(1/rate))
	p.Limit = max(1, p.Guess.Rate*p.Learnt.Seconds())
	if p.Limit > 1/margin*10 {
		p.Limit = math.Round(p.Limit) // a limit that changes wakes every line
	}
	p.startPeriod(now)
}

// dropLimit forgets what was believed, since the pool turns out to be of another kind.
func (p *Pool) dropLimit() {
	p.Windows = nil
	p.Debts = nil
	p.Bucket = nil
	p.Guess = nil
	p.Limit, p.Learnt = 0, 0
	p.Typed = false
	p.Version++
}

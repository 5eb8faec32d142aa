// Package backtest scores the forecaster on a record of arrival times.
//
// Windows of 600 s start every 60 s from second 600. Each is tried with three limits: the mean
// demand of a window divided by 0.8, 1 and 1.25. Every 20 s until the limit is reached, the
// forecaster says from earlier arrivals alone how likely that is to happen before the window ends.
package backtest

import (
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ratelord/ratelord/forecast"
)

// In seconds.
const (
	window       = 600
	windowEvery  = 60
	predictEvery = 20
	lineLooksAt  = 60
	longestTrace = 366 * 24 * 3600
)

var loads = [...]float64{0.8, 1, 1.25}

// Score says how good the predictions were. Lower is better.
type Score struct {
	// Brier is the mean squared difference between the probability given and what happened.
	Brier float64 `json:"brier"`
	// Missed is the fraction of all predictions that gave under 1% to a limit that was then reached.
	Missed      float64 `json:"missed_at_1_percent"`
	Predictions int     `json:"predictions"`

	// The same for a straight line drawn at the last minute's rate.
	StraightLineBrier  float64 `json:"straight_line_brier"`
	StraightLineMissed float64 `json:"straight_line_missed_at_1_percent"`
}

// Run scores the forecaster on arrival times in seconds, one to a line and in any order.
// Time counts from the earliest, and # starts a comment.
func Run(r io.Reader) (Score, error) {
	arrivals, err := readArrivals(r)
	if err != nil {
		return Score{}, err
	}
	switch span := arrivals[len(arrivals)-1]; {
	case span < 2*window:
		return Score{}, fmt.Errorf("the arrivals span %.6g s: at least %d s are needed, one window to learn "+
			"from and one to predict", span, 2*window)
	case span > longestTrace:
		return Score{}, fmt.Errorf("the arrivals span %.6g s, which is over a year: check that "+
			"every time is in seconds", span)
	}
	return score(arrivals), nil
}

func score(arrivals []float64) Score {
	span := arrivals[len(arrivals)-1]
	perWindow := float64(len(arrivals)) / span * window
	before := func(t int) int {
		n, _ := slices.BinarySearch(arrivals, float64(t))
		return n
	}

	var (
		demand      forecast.Demand
		seen        int
		model, line tally
	)
	for now := window; float64(now) < span; now += predictEvery {
		for ; arrivals[seen] < float64(now); seen++ {
			demand.Add(moment(arrivals[seen]), window*time.Second, 1)
		}
		outlook := demand.Outlook(moment(float64(now)), window*time.Second)
		lineRate := float64(seen-before(now-lineLooksAt)) / lineLooksAt

		for start := now - now%windowEvery; start >= window && start+window > now; start -= windowEvery {
			end := start + window
			if float64(end) > span {
				continue
			}
			used, toCome, toReset := float64(seen-before(start)), float64(before(end)-seen), float64(end-now)
			for _, load := range loads {
				if remaining := perWindow/load - used; remaining > 0 {
					ranOut := toCome >= remaining
					model.add(outlook.Project(remaining, toReset, 0).PExhaustion, ranOut)
					line.add(certainty(lineRate*toReset >= remaining), ranOut)
				}
			}
		}
	}
	n := float64(model.predictions)
	return Score{
		Brier: model.squaredError / n, Missed: model.missed / n, Predictions: model.predictions,
		StraightLineBrier: line.squaredError / n, StraightLineMissed: line.missed / n,
	}
}

type tally struct {
	predictions          int
	squaredError, missed float64
}

func (t *tally) add(p float64, ranOut bool) {
	wrong := p - certainty(ranOut)
	t.predictions++
	t.squaredError += wrong * wrong
	if ranOut && p < 0.01 {
		t.missed++
	}
}

func certainty(yes bool) float64 {
	if yes {
		return 1
	}
	return 0
}

func moment(seconds float64) time.Time { return time.Unix(0, int64(seconds*1e9)) }

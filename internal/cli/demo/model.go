package demo

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/ratelord/ratelord/internal/provider/llm/standin"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
)

const (
	modelHost = "api.anthropic.com"
	question  = `{"model":"claude-sonnet-4-5","max_tokens":4000,"messages":[{"role":"user","content":"Try again."}]}`
	coderCap  = 50 * event.Cent
	// wantedCalls is how often the coding agent would ask, were it not stopped.
	wantedCalls = 100
)

// Spending is what a coding agent in a loop spent under its cap.
type Spending struct {
	Wanted int     `json:"calls_wanted"`
	Served int     `json:"calls_served"`
	Cap    float64 `json:"cap_usd"`
	USD    float64 `json:"usd"`
}

// serveModel puts a model's stand-in behind GitHub's, since every connection of the daemon ends at one address.
func (d *Demo) serveModel() {
	model := standin.New(standin.Options{Limits: map[string]float64{"output_tokens": 90_000}})
	d.github.Handle(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Host != modelHost {
			return false
		}
		clear(w.Header())
		model.ServeHTTP(w, r)
		return true
	})
}

// overspend has the coding agent call until its cap stops it.
func (d *Demo) overspend(ctx context.Context) (Spending, error) {
	s := Spending{Wanted: wantedCalls, Cap: coderCap.Dollars()}
	if _, err := d.daemon.Limit(ctx,
		api.LimitRequest{Agent: "coder", USD: api.Amount(coderCap.Decimal())}); err != nil {
		return s, err
	}
	transport := d.throughProxy("coder")
	defer transport.CloseIdleConnections()
	for ; s.Served < wantedCalls; s.Served++ {
		status, err := askModel(ctx, transport)
		if err != nil {
			return s, fmt.Errorf("calling the model: %w", err)
		}
		if status != http.StatusOK {
			break
		}
	}
	for _, b := range d.daemon.Status(false, false).Budgets {
		s.USD += b.Used
	}
	return s, nil
}

func askModel(ctx context.Context, transport http.RoundTripper) (status int, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://"+modelHost+"/v1/messages",
		strings.NewReader(question))
	if err != nil {
		return 0, err
	}
	req.Header = http.Header{"X-Api-Key": {"sk-ant-made-up-for-the-demo"}, "X-Standin-Output": {"3000"}}
	res, err := transport.RoundTrip(req)
	if err != nil {
		return 0, err
	}
	defer res.Body.Close()
	_, err = io.Copy(io.Discard, res.Body)
	return res.StatusCode, err
}

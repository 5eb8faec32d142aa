package daemon

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
)

const askBill = "bill"

// Bill says what model calls cost, on this node or with fleet=1 on all of them.
func (d *Daemon) Bill(ctx context.Context, query url.Values) (*report.Bill, error) {
	own, err := report.Billing(d.ledger, query, time.Now())
	wholeFleet, _ := strconv.ParseBool(query.Get("fleet")) // Billing has checked it
	if err != nil || d.fleet == nil || !wholeFleet {
		return own, err
	}
	others, err := askOthers[*report.Bill](ctx, d.fleet, askBill, own.Query())
	if err != nil {
		return nil, api.Errorf(http.StatusServiceUnavailable, "%v", err)
	}
	own.Add(others...)
	return own, nil
}

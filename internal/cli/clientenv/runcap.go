package clientenv

import (
	"strings"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// runCapVar holds RUN~MAXUSD, for ratelord's own commands inside a run that has a cap.
const runCapVar = "RATELORD_RUN_CAP"

// CappedRun returns the run that an environment belongs to, and its cap. Both are zero unless it has one.
func CappedRun(getenv func(string) string) (run string, limit event.USD) {
	run, written, _ := strings.Cut(getenv(runCapVar), "~")
	limit, err := event.ParseUSD(written)
	if err != nil || run == "" {
		return "", 0
	}
	return run, limit
}

// RunCap is what CappedRun reads, or "".
func (a Attribution) RunCap() string {
	if a.MaxUSD == "" {
		return ""
	}
	return a.Run + "~" + a.MaxUSD
}

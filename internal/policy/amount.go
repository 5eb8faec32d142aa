package policy

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/ratelord/ratelord/internal/schema/event"
)

// An Amount is units or a percentage of a pool's limit. The zero value is not set.
type Amount struct {
	value        float64
	percent, set bool
}

// Of gives the amount in units, for a pool with this limit.
func (a Amount) Of(limit float64) (units float64, set bool) {
	if a.percent {
		return a.value * limit / 100, true
	}
	return a.value, a.set
}

func (a Amount) String() string {
	text := strconv.FormatFloat(a.value, 'f', -1, 64)
	if a.percent {
		return text + "%"
	}
	return text
}

// InUnits reports whether it is set, and is the same whatever the pool's limit.
func (a Amount) InUnits() bool { return a.set && !a.percent }

// inDollars counts in billionths, which a float64 adds exactly up to nine million dollars.
func inDollars(usd event.USD) Amount { return Amount{value: float64(usd), set: true} }

func (r *reader) amount(f field) Amount {
	written, ok := r.scalar(f)
	if !ok {
		return Amount{}
	}
	amount, err := ParseAmount(written)
	if err != nil {
		r.errorf(f.node, "%s %v", f.key, err)
	}
	return amount
}

// ParseAmount reads 1500 or 30%. Its error reads on from the name of the setting.
func ParseAmount(written string) (Amount, error) {
	digits, percent := strings.CutSuffix(strings.TrimSpace(written), "%")
	value, ok := parseNumber(digits)
	_, whole := parseWhole(digits)
	switch {
	case !ok || value < 0:
		return Amount{}, fmt.Errorf("is %s; write units, such as 1500, or a percentage, such as 30%%", quote(written))
	case percent && value > 100:
		return Amount{}, fmt.Errorf("is %s, more than the whole pool; write 100%% or less", quote(written))
	case !percent && !whole:
		// 0.3 may mean 30%, and 1.000 a thousand.
		return Amount{}, fmt.Errorf("%s is ambiguous; write whole units without separators, such as 1500, or a "+
			"percentage, such as 30%%", quote(written))
	}
	return Amount{value: value, percent: percent, set: true}, nil
}

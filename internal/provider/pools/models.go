package pools

import (
	"strconv"
	"strings"
	"time"
)

// Models is the Catalog of every provider of language models. They name their pools alike, MODEL/UNIT, so that one
// budget can cover them all. A workspace's or a project's own pool ends in :NAME.
type Models struct{}

// modelUnits are those that a policy file can name.
var modelUnits = []string{string(Requests), string(InputTokens), string(OutputTokens), string(Tokens)}

// OfModel names one of a model's pools.
func OfModel(model string, unit Unit) string { return model + "/" + string(unit) }

// subscription stands in a model's place in the pools of a subscription, which are windows of a hundred percent.
const subscription = "subscription/"

// spans are the units in which the length of such a window is written, longest first.
var spans = []struct {
	suffix string
	length time.Duration
}{{"d", 24 * time.Hour}, {"h", time.Hour}, {"m", time.Minute}}

// OfSubscription names a subscription's window by its length, as in subscription/5h.
func OfSubscription(length time.Duration) string {
	span := spans[0]
	for i := 1; i < len(spans) && length%span.length != 0; i++ {
		span = spans[i]
	}
	return subscription + strconv.Itoa(int(length/span.length)) + span.suffix
}

// subscriptionWindow returns the length that a name gives, or 0 if it is no subscription's pool.
func subscriptionWindow(name string) time.Duration {
	written, found := strings.CutPrefix(name, subscription)
	if !found {
		return 0
	}
	for _, span := range spans {
		digits, found := strings.CutSuffix(written, span.suffix)
		if n, err := strconv.ParseUint(digits, 10, 16); found && err == nil {
			return time.Duration(n) * span.length
		}
	}
	return 0
}

// Spec gives as Unit all that follows the model. So a pool that counts the same use again, for a workspace or for
// several models together, is not taken for the model's own.
func (Models) Spec(name string) Spec {
	if length := subscriptionWindow(name); length > 0 {
		return Spec{Kind: Window, Unit: Percent, Period: length, Estimated: true}
	}
	slash := strings.LastIndexByte(name, '/')
	return Spec{
		Kind: Bucket, Model: name[:max(0, slash)], Unit: Unit(name[slash+1:]), Period: time.Minute, Estimated: true,
	}
}

// Names is empty: no model's pool exists before it is used.
func (Models) Names() []string { return nil }

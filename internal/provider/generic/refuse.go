package generic

import (
	"encoding/json"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/ratelord/ratelord/internal/provider"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/internal/util/text"
)

// Refuse words a denial as a 429, with Retry-After unless waiting will not help.
func (*Provider) Refuse(in *event.Intent, v *event.Verdict, _ http.Header, now time.Time) (int, http.Header, []byte) {
	h := http.Header{
		"Date": {now.UTC().Format(http.TimeFormat)}, "Content-Type": {"application/json"},
		"X-Content-Type-Options": {"nosniff"}, "Cache-Control": {"no-store"},
	}
	message := provider.DescribeDenial(in, v)
	if v.Retry == event.RetryShortly || v.Retry == event.RetryAfterReset {
		h.Set("Retry-After", strconv.Itoa(int(max(1, math.Ceil(v.RetryAt.Sub(now).Seconds())))))
	} else {
		message += " Retrying will not help."
	}
	body, _ := json.Marshal(map[string]string{"message": text.Printable(provider.Redact(message))}) // strings always do
	h.Set("Content-Length", strconv.Itoa(len(body)))
	return http.StatusTooManyRequests, h, body
}

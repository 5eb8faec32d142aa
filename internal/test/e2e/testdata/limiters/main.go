// Command limiters serves "ok" behind a real rate limiter: limiters httprate|throttled ADDRESS CALLS SECONDS.
package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
	"strconv"
	"time"

	"github.com/go-chi/httprate"
	"github.com/throttled/throttled/v2"
	"github.com/throttled/throttled/v2/store/memstore"
)

func main() {
	calls := must(strconv.Atoi(os.Args[3]))
	period := time.Duration(must(strconv.Atoi(os.Args[4]))) * time.Second
	limit := httprate.LimitBy(calls, period, httprate.Key("*"))
	if os.Args[1] == "throttled" {
		quota := throttled.RateQuota{MaxRate: throttled.PerDuration(calls, period), MaxBurst: calls - 1}
		limiter := must(throttled.NewGCRARateLimiterCtx(must(memstore.NewCtx(0)), quota))
		limit = (&throttled.HTTPRateLimiterCtx{RateLimiter: limiter}).RateLimit
	}
	ok := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "ok") })
	log.Fatal(http.ListenAndServe(os.Args[2], limit(ok)))
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

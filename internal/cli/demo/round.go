package demo

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
)

const (
	host     = "api.github.com"
	crawlers = 4
	// The release job needs one part in releaseShare of the quota.
	releaseShare = 10
)

// A Tally is what happened in one window.
type Tally struct {
	Release Job `json:"release"`
	Crawler Job `json:"crawler"`
	// QuotaUsed and RefusedByGitHub are the stand-in's own counts.
	QuotaUsed       int `json:"quota_used"`
	RefusedByGitHub int `json:"refused_by_github"`
}

// A Job counts the answers that one client got.
type Job struct {
	Served int `json:"served"`
	Failed int `json:"failed"`
	// SlowestSeconds is the longest that a served request took.
	SlowestSeconds float64 `json:"slowest_seconds"`
}

// A moment is a round in progress.
type moment struct {
	Tally
	elapsed time.Duration
	quota   int
	last    bool
}

// round plays one window. Both rounds have the same clients; only the way to the stand-in differs.
func (d *Demo) round(ctx context.Context, owner string, connect func(attribution string) *http.Transport,
	watch func(moment)) (Tally, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	crawler := &client{transport: connect("crawler~~background"), token: standin.Token(owner, 1), fail: fail}
	release := &client{transport: connect("release~~high"), token: crawler.token, fail: fail}
	defer crawler.transport.CloseIdleConnections()
	defer release.transport.CloseIdleConnections()

	start, used, refused := time.Now(), d.github.Charged(owner, "core"), d.github.Refusals()
	look := func(last bool) Tally {
		t := Tally{release.tally(), crawler.tally(), d.github.Charged(owner, "core") - used,
			d.github.Refusals() - refused}
		watch(moment{t, time.Since(start), d.quota(), last})
		return t
	}
	window, cancel := context.WithTimeout(ctx, d.window)
	defer cancel()
	var jobs sync.WaitGroup
	for range crawlers {
		jobs.Go(func() { crawler.crawl(window) })
	}
	jobs.Go(func() { release.publish(ctx, d.releaseCalls(), d.window) })
	for pause(window, 100*time.Millisecond) {
		look(false)
	}
	jobs.Wait()
	return look(true), context.Cause(ctx)
}

func (d *Demo) releaseCalls() int { return d.quota() / releaseShare }

// A client is an ordinary program that knows nothing of rate limits.
type client struct {
	transport *http.Transport
	token     string
	fail      func(error)
	requests  atomic.Int64

	mu  sync.Mutex
	job Job
}

// crawl asks for page after page as fast as they come, whatever the answer.
func (c *client) crawl(ctx context.Context) {
	for ctx.Err() == nil {
		c.get(ctx, "/repos/acme/app/issues/")
	}
}

// publish arrives unannounced halfway through the window, and spreads its calls over the next quarter.
func (c *client) publish(ctx context.Context, calls int, window time.Duration) {
	start := time.Now().Add(window / 2)
	for i := range calls {
		if !pause(ctx, time.Until(start.Add(window/4*time.Duration(i)/time.Duration(calls)))) {
			return
		}
		c.get(ctx, "/repos/acme/app/releases/assets/")
	}
}

// get asks for the next item of a collection. A request that ctx cuts short is not counted.
func (c *client) get(ctx context.Context, collection string) {
	start := time.Now()
	status, err := c.send(ctx, fmt.Sprint("https://", host, collection, c.requests.Add(1)))
	if err != nil {
		if ctx.Err() == nil {
			c.fail(fmt.Errorf("a request of the demo got no answer: %w", err))
		}
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if status != http.StatusOK {
		c.job.Failed++
		return
	}
	c.job.Served++
	c.job.SlowestSeconds = max(c.job.SlowestSeconds, float64(time.Since(start).Milliseconds())/1000)
}

func (c *client) send(ctx context.Context, url string) (status int, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return 0, err
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return response.StatusCode, err
}

func (c *client) tally() Job {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.job
}

// pause reports whether d passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

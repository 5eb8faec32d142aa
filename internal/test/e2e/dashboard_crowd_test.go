package e2e

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/daemon/admin"
	"github.com/ratelord/ratelord/internal/report"
	"github.com/ratelord/ratelord/internal/schema/api"
	"github.com/ratelord/ratelord/internal/schema/event"
	"github.com/ratelord/ratelord/ledger"
)

const (
	markupAgent = `<img src=x>*'; rm`
	longModel   = "ft:gpt-4.1-mini-2025-04-14:acme-platform-team:support-triage:ckpt-step-2000"
)

// A crowd stands in for a daemon with 50 pools and 500 agents, and has a real ledger.
type crowd struct {
	admin.Backend
	ledger *ledger.Ledger
	pools  []api.Pool
}

func (c *crowd) Status(bool, bool) api.Status {
	return api.Status{Status: api.Warning, Time: time.Now(), Listen: "127.0.0.1:7467", Hosts: []string{"api.github.com"}, Pools: c.pools,
		Overrides: []api.Override{{Kind: api.Pause, Agent: "night-*"}}}
}

func (c *crowd) Report(_ context.Context, q url.Values) (*report.Report, error) {
	return report.Spending(c.ledger, q, time.Now())
}

func (c *crowd) Bill(_ context.Context, q url.Values) (*report.Bill, error) {
	return report.Billing(c.ledger, q, time.Now())
}

// spend records one request of an agent, and lists the agent in the pool.
func (c *crowd) spend(t *testing.T, p *api.Pool, agent string, cost float64, v event.Verdict) {
	now := time.Now()
	in := &event.Intent{ID: event.NewID(now, c.ledger.Health().Seq), Agent: agent, Owner: p.Owner, Resource: p.Resource,
		Method: "GET", Path: "/repos/acme/app/pulls", Route: "/repos/{owner}/{repo}/pulls"}
	_, err := c.ledger.Append(&event.Record{Time: now, Types: event.IntentDecided | event.UsageObserved, Intent: in, Verdict: &v, Usage: &event.Usage{Cost: cost}})
	if err != nil {
		t.Fatal(err)
	}
	p.Remaining -= cost
	p.Agents = append(p.Agents, api.Agent{ID: agent, Used: cost, Paced: v.Why})
}

func serveCrowd(t *testing.T) (address string) {
	l, err := ledger.Open(ledger.Options{Dir: t.TempDir()})
	if err != nil {
		t.Fatal(err)
	}
	c := &crowd{ledger: l, pools: make([]api.Pool, 50)}
	for i := range c.pools {
		p := &c.pools[i]
		*p = api.Pool{Owner: fmt.Sprintf("user:u%02d", i), Resource: "core", Status: api.OK, State: api.Calm, Summary: "All is well.",
			Limit: 5000, Remaining: 5000, WindowSeconds: 3600, Reset: time.Now().Unix() + 1200}
		for k := 0; i < 25 && k < 20; k++ {
			c.spend(t, p, fmt.Sprint("bot-", 20*i+k), float64(100+i-5*k), event.Verdict{Decision: event.Approve})
		}
	}
	paced, empty, bucket := &c.pools[47], &c.pools[48], &c.pools[49]
	paced.State, paced.Summary = api.Pacing, "crawler is being paced."
	c.spend(t, paced, "crawler", 4500, event.Verdict{Decision: event.Modified, Reason: event.RiskTooHigh, Wait: time.Second, Why: "it has used 90% of the pool"})
	empty.State, empty.Summary = api.Empty, markupAgent+" emptied it."
	empty.Culprits = []string{strings.ReplaceAll(markupAgent, "*", "?")}
	c.spend(t, empty, markupAgent, 5000, event.Verdict{Decision: event.Approve})
	bucket.State, bucket.Resource, bucket.Refills, bucket.WindowSeconds = api.Pacing, longModel+"/output_tokens", true, 60
	bucket.Limit, bucket.Remaining = 2e6, 2e6
	c.spend(t, bucket, "coder", 1_234_567, event.Verdict{Decision: event.Approve})

	c.pools[46].Status = api.Warning

	server := httptest.NewUnstartedServer(nil)
	server.Config.Handler = admin.Listener(admin.Options{Backend: c, Ledger: l, Metrics: http.NotFoundHandler()}, server.Listener.Addr(), false)
	server.Start()
	t.Cleanup(func() { server.Close(); l.Close() })
	return server.URL
}

func TestDashboardLeadsWithTroubleAmongManyPools(t *testing.T) {
	t.Parallel()
	address, b := serveCrowd(t), startBrowser(t)
	b.call("Page.navigate", devtoolsParams{"url": address}, nil)
	b.awaitText("#overrides", "ratelord resume 'night-*'")
	b.awaitText("#cards article", markupAgent+" emptied it.")
	b.awaitText("#cards article", "ratelord pause '<img src=x>??; rm' --for 1h")
	b.awaitText("#cards article:nth-child(2) .row", "at risk")
	b.awaitText("#cards article:nth-child(3)", "crawler is being paced.")
	b.awaitText("#cards article:nth-child(4)", "Refills")
	b.awaitText("#calm", "25 calm pools")
	b.awaitText("#idle", "21 idle pools")
	b.awaitText("#spending", "402 smaller rows")
	b.awaitText("#models", "1,234,567")
	b.await(`!document.querySelector("#idle li").checkVisibility() && document.querySelectorAll(".chart").length == 3`)
	b.look("crowd", "light", 1280, 1900)
	b.look("crowd-narrow", "dark", 340, 2600)
	b.await("document.documentElement.scrollWidth <= 340")

	b.await(fmt.Sprintf(`![...document.querySelectorAll("main *")].some(e => e.innerText?.includes(%q) &&
		getComputedStyle(e).textOverflow == "ellipsis")`, longModel))

	b.press("Tab")
	b.await(`document.activeElement.innerText == "Skip to the pools"`)
	b.press("Enter")
	for range 4 { // the cards, the pauses, and the title and list of calm pools
		b.press("Tab")
	}
	b.press("ArrowDown")
	b.press("Enter")
	b.awaitText("#details-title", "core of user:u01")
	b.press("Escape")
	for range 4 { // the idle pools, spending, verdicts and tokens
		b.press("Tab")
	}
	b.await(`document.activeElement.closest("#models")`)

	b.fill("#filter", "CRAWL")
	b.await(`!/user:u48|bot-/.test(document.querySelector("main").innerText)`)
	b.await(`(s => (s.value = "7d", s.dispatchEvent(new Event("change"))))(document.querySelector("#since"))`)
	b.awaitText("#spending-title", "last 7 days")
	b.click("#spending a")
	for _, text := range []string{"ratelord pause crawler --for 1h", "it has used 90% of the pool", "Routes in the last 7 days", "/repos/{owner}/{repo}/pulls", "4,500"} {
		b.awaitText("dialog", text)
	}
	b.await(`location.search + location.hash == "?filter=CRAWL&since=7d#agent=crawler"`)
	b.look("agent", "light", 1280, 800)
	b.click("dialog .verdicts a")
	b.awaitText("dialog", "Why it is paced: it has used 90% of the pool")
	if len(b.complaints) > 0 || b.holds(`document.querySelector("main img")`) {
		t.Errorf("a name became markup, or the browser complained: %q", b.complaints)
	}
}

package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ratelord/ratelord/internal/test/testenv"
)

// dashboardPolicy gives the views a hold and a refusal to show.
const dashboardPolicy = `
policies:
  - id: house
    scope: global
    type: hard
    rules:
      - {name: no-secrets, condition: "intent.scope == 'repo:acme/secret'", action: deny}
      - {name: slowly, condition: "agent.id == 'crawler'", action: shape, params: {wait_seconds: 0.2}}
`

func TestDashboardInABrowser(t *testing.T) {
	t.Parallel()
	b := startBrowser(t)
	d := testenv.Start(t, testenv.Options{Policies: dashboardPolicy})
	b.call("Page.navigate", devtoolsParams{"url": "http://" + d.Admin}, nil)
	b.awaitText("#welcome", " run --agent me")
	b.look("empty", "light", 1280, 720)

	const markup = "<script>window.ran=1</script><img/src=x>"
	for i := range 30 {
		d.Get(fmt.Sprint("/repos/acme/app/issues/", i), "X-Ratelord-Agent: "+markup)
	}
	d.Get("/repos/acme/app/pulls", "X-Ratelord-Agent: crawler")
	b.awaitText("#verdicts", "house/slowly")
	for range 600 { // more than the page reads at once, and yet the hold must stay in view
		d.Get("/repos/acme/secret", "X-Ratelord-Agent: noisy")
	}
	refusal := d.Get("/repos/acme/secret/contents/"+strings.Repeat("long", 40), "X-Ratelord-Agent: "+markup)
	if !refusal.Denied() {
		t.Fatal(refusal)
	}
	b.awaitText("#pools", markup)
	b.awaitText("#spending", markup)
	b.awaitText("#verdicts li", markup)
	b.awaitText("#verdicts", "house/slowly")
	b.await(`!document.querySelector("#welcome").checkVisibility()`)
	b.await(`(fan => fan.width > 50 && fan.height > 0)(document.querySelector(".band.p99").getBBox())`)

	const red = `parseInt(getComputedStyle(document.body).backgroundColor.slice(4))`
	b.look("dark", "dark", 1280, 900)
	b.await(red + " < 50")
	b.look("narrow", "light", 340, 1300)
	b.await(red + " > 200 && document.documentElement.scrollWidth <= 340")

	id := refusal.Header.Get("X-Ratelord-Intent")
	onRefusal := fmt.Sprintf(`document.activeElement.hash == "#%s"`, id)
	for tabs := 0; tabs < 10 && !b.holds(onRefusal); tabs++ { // one for each part of the page
		b.press("Tab")
	}
	b.await(onRefusal)
	b.press("Enter")
	b.awaitText("dialog", "house/no-secrets")
	b.awaitText("dialog", markup)
	b.look("explanation", "light", 1280, 900)
	b.press("Escape")
	b.await(`!document.querySelector("dialog").open && !location.hash && ` + onRefusal)

	b.await(fmt.Sprintf(`location.hash = %q`, id))
	b.awaitText("dialog", id)
	if b.holds(`window.ran || document.querySelector("main img, dialog img, body script")`) {
		t.Error("an agent's name became markup")
	}
	if !b.holds(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`) {
		t.Error("the page loaded something from outside")
	}
	b.noComplaints()

	b.await(`location.hash = "nonsense"`)
	b.awaitText("dialog", "not an intent id")
	b.press("Escape")
	d.Kill()
	b.awaitText("#trouble", "does not answer")
	b.awaitText("#pools", markup)
}

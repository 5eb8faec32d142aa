//go:build unix

package e2e

import (
	"fmt"
	"net/http"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/internal/provider/github/standin"
	"github.com/ratelord/ratelord/internal/test/testenv"
)

// openDashboard starts a browser on the rig's page. rest follows the slash of its address.
func (r rig) openDashboard(rest string) *browser {
	b := startBrowser(r.t)
	b.call("Emulation.setTimezoneOverride", devtoolsParams{"timezoneId": "Pacific/Auckland"}, nil)
	b.call("Page.navigate", devtoolsParams{"url": "http://" + r.Admin + "/" + rest}, nil)
	return b
}

// paste runs a command in a shell that knows nothing of the daemon.
func (r rig) paste(command string) {
	r.t.Helper()
	sh := exec.Command("/bin/sh", "-c", `ratelord() { "$BINARY" "$@"; }; `+command)
	sh.Env = []string{"BINARY=" + testenv.Binary(r.t), "HOME=" + filepath.Join(r.t.TempDir(), "elsewhere")}
	if out, err := sh.CombinedOutput(); err != nil {
		r.t.Fatalf("%s: %v\n%s", command, err, out)
	}
}

func (r rig) pausedAgents() (agents []string) {
	for _, o := range r.Status().Overrides {
		agents = append(agents, o.Agent)
	}
	slices.Sort(agents)
	return agents
}

func TestTheSuggestedCommandStopsOnlyTheCulprits(t *testing.T) {
	testenv.Slow(t)
	r := startRig(t, coreQuota(40, time.Hour), unpaced)
	for i := range 36 {
		r.passes(anyPath, fromAgent(fmt.Sprint("worker-", 1+i%4)))
	}
	r.drain(anyPath, fromAgent("worker-1"))
	r.Get(anyPath, fromAgent("worker-release"), impatient)
	b := r.openDashboard("")
	b.awaitText("#cards", "worker-release was refused")
	b.await(`document.querySelectorAll("#cards article:first-child .pill").length == 1`)

	b.click("#cards h2 a")
	b.awaitText("#details-title", "core of user:ada")
	b.click(`#details a[href="#agent=worker-2"]`)
	b.awaitText("#details", "Routes in the last hour")
	b.await(`history.back() ?? true`)
	b.awaitText("#details", "To stop it")
	b.awaitText("#details-title", "core of user:ada")
	b.look("pool", "light", 1280, 900)

	r.paste(b.text("#details .command"))
	r.equal("paused", r.pausedAgents(), []string{"worker-?"})
	b.awaitText("#details", "(now paused)")
	b.await(`!document.querySelector("#details .command")`)
	b.await(`history.back() ?? true`)
	b.await(`!document.querySelector("#details").open`)
	b.awaitText("#overrides", "worker-? is paused")
	r.paste(b.text("#overrides .command"))

	// No glob spares this victim, so the culprits are named.
	r.Get(anyPath, fromAgent("worker-5"), impatient)
	_, offer, _ := strings.Cut(r.MustRun("status"), "To stop it:")
	offer, _, _ = strings.Cut(offer, "1h\n")
	r.paste(offer + "1h")
	r.equal("paused", r.pausedAgents(), []string{"worker-1", "worker-2", "worker-3", "worker-4"})
	b.noComplaints()
}

func TestAnOperatorActsFromThePage(t *testing.T) {
	testenv.Slow(t)
	r := startRig(t, standin.Options{}, unpaced+`budgets: [{agent: "ci-*", cap: 100}]`)
	viewer := strings.TrimSpace(r.MustRun("access", "add", "vic", "--role", "viewer"))
	operator := strings.TrimSpace(r.MustRun("access", "add", "olga", "--role", "operator"))
	for _, agent := range []string{"ci-1", "ci-188", "release"} {
		r.passes(anyPath, fromAgent(agent))
	}
	b := r.openDashboard("#agent=ci-1")
	submit := func() {
		b.await(`!document.querySelector("#action-submit").disabled`)
		b.click("#action-submit")
	}
	const closed = `!document.querySelector("#action").open`

	b.click(`#details button[aria-label^="Pause"]`)
	b.fill("#action-agents", "ci-*")
	b.awaitText("#action-preview", "2 of the")
	r.equal("whom it hits", strings.Fields(b.text("#action-preview .names")), []string{"ci-1", "ci-188"})
	b.fill("#action-secret", viewer)
	submit()
	b.awaitText("#action-result", "vic may not do this")
	r.equal("paused by a viewer", len(r.pausedAgents()), 0)
	b.look("pause", "light", 1280, 800)
	b.fill("#action-secret", operator)
	submit()
	b.await(closed)
	b.awaitText("#details", "Set by olga")

	refusal := r.refused(r.Get(anyPath, fromAgent("ci-1"), impatient), "operator_paused")
	b.await(fmt.Sprintf("location.hash = %q", refusal.Header.Get("X-Ratelord-Intent")))
	b.await(`/May retry\s+at /.test(document.querySelector("#details").innerText)`)
	b.await(`location.hash = "agent=release"`)
	b.awaitText("#details", "pause release")
	b.click(`#details button[aria-label^="Limit"]`)
	b.fill("#action-cap", "7")
	submit()
	b.await(closed)
	b.press("Escape")
	b.awaitText("#overrides", "release is limited to 7 of core")
	b.awaitText("#budgets", "2 of 100 core")
	b.click(`#overrides button[aria-label="Resume ci-*"]`)
	b.awaitText("#action-preview", "This ends: ci-* is paused")
	submit()
	b.await(closed)
	r.equal("in force", r.pausedAgents(), []string{"release"})

	refuseNext(r.GitHub, 1, "600")
	held := r.later(anyPath, fromAgent("ci-188"), "X-Ratelord-Max-Wait: 1000")
	b.awaitText("#backoffs", "user:ada: all calls")
	for _, part := range []string{"ci-188 GET " + anyPath, "waits for the provider", "since "} {
		b.awaitText("#holds", part)
	}
	b.look("held", "light", 1280, 1300)
	b.click("#holds a")
	b.awaitText("#details", "waiting for the provider")
	b.click("#backoffs button")
	b.awaitText("#action-preview .names", "ci-188")
	submit()
	r.answered(held(), http.StatusOK)
	b.awaitText("#details", "answered · 200")
	b.await(`!document.querySelector("#holds").checkVisibility() && localStorage.length + sessionStorage.length == 0`)
}

func TestThePageFindsOneAgentOrOwnerAmongMany(t *testing.T) {
	testenv.Slow(t)
	t.Parallel()
	r := rig{testenv.Start(t, testenv.Options{Policies: dashboardPolicy, Env: []string{"TZ=UTC"}}), t}
	const secret = "/repos/acme/secret"
	r.GitHub.Spend("ada", "core", 321)
	r.Get(secret, fromAgent("ci-1"))
	last := r.Get(secret, fromAgent("ci-1"))
	concurrently(1100, func(int) { r.Get(secret, fromAgent("ci-188")) })
	r.passes(anyPath, fromAgent("ci-1"))
	r.passes(anyPath, fromAgent("nightly"), bearing(standin.Token("grace", 1)))
	for i := range 7 {
		r.MustRun("pause", fmt.Sprint("old-", i))
	}

	b := r.openDashboard("?since=2h")
	b.awaitText("#spending-title", "in the last 2h")
	b.awaitText("#verdicts", "1,100 times")
	decided := r.Event("intent_decided", "intent_id", last.Header.Get("X-Ratelord-Intent"))
	b.awaitText("#verdicts", "2 times, last "+fmt.Sprint(decided["time"])[11:19])
	b.awaitText("#about", "times in UTC")
	b.awaitText("#cards", "traffic that bypassed the proxy took 321")
	b.await(`document.querySelectorAll("#overrides li").length == 7`)

	shows := func(pattern string) string {
		return fmt.Sprintf(`/%s/.test(document.querySelector("#pools + .columns").innerText)`, pattern)
	}
	b.fill("#filter", "ci-1")
	b.await(shows("ci-1 ") + " && !" + shows("ci-188"))
	b.fill("#filter", "ci-1*")
	b.await(shows("ci-188") + " && !" + shows("nightly"))
	b.fill("#filter", "grace")
	b.awaitText("#spending", "nightly")
	b.await("!" + shows("ci-1"))
	b.noComplaints()
}

func TestInShadowThePageSaysWhatWouldHaveHappened(t *testing.T) {
	testenv.Slow(t)
	r := startRig(t, standin.Options{}, dashboardPolicy, "--shadow")
	r.passes("/repos/acme/secret")
	b := r.openDashboard("")
	b.awaitText("#verdicts .pill", "would be refused")
	b.awaitText("#spending", "Would refuse")
}

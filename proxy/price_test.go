package proxy

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ratelord/ratelord/proxy/internal/relay"
)

// Python's SDKs name the model after the messages.
var longPrompt = `{"messages":[{"content":"` + strings.Repeat("some words ", 120_000) + `"}],"model":"m1"}`

func startEchoingModel(t *testing.T) *rig {
	g := startWithModels(t)
	g.proxy.relay.Timeout = patience
	g.handle("/v1/", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, digestOf(r.Body)) })
	return g
}

func (g *rig) sendPrompt(prompt io.Reader, headers ...string) reply {
	headers = append(headers, "Authorization:", "X-Api-Key: "+modelKey)
	return do(g.client, newRequest(g.t.Context(), http.MethodPost, modelURL+"/v1/messages", prompt, headers...))
}

func (g *rig) wantCounted(r reply, prompt, resource string) {
	g.t.Helper()
	want(g.t, "what arrived", r.body, digestOf(strings.NewReader(prompt)))
	want(g.t, "resource", g.intent(r).Resource, resource)
}

func TestALongPromptFallsBackToTheDataDirectory(t *testing.T) {
	g := startEchoingModel(t)
	g.proxy.relay.Disk.Dirs[0] = filepath.Join(g.dir, "missing")
	g.wantCounted(g.sendPrompt(strings.NewReader(longPrompt)), longPrompt, "m1/requests")
	want(t, "the log says so", strings.Contains(g.logged(), "large requests are kept in "+g.dir), true)
	want(t, "warning", g.proxy.Warning(), "")
}

func TestLongPromptsTakeTurnsOnTheDisk(t *testing.T) {
	g := startEchoingModel(t)
	g.proxy.relay.Disk.Limit = int64(len(longPrompt)) * 3 / 2
	allCame := make(chan struct{})
	g.handle("/v1/", func(w http.ResponseWriter, r *http.Request) {
		<-allCame
		fmt.Fprint(w, digestOf(r.Body))
	})
	var replies []<-chan reply
	for range 6 {
		replies = append(replies, later(func() reply { return g.sendPrompt(strings.NewReader(longPrompt)) }))
	}
	g.await("all to come", func() bool { return g.proxy.active.Load() == 6 })
	close(allCame)
	least := time.Hour
	for _, done := range replies {
		r := <-done
		g.wantCounted(r, longPrompt, "m1/requests")
		least = min(least, g.intent(r).MaxWait)
	}
	want(t, "the wait comes out of the client's patience", least < 4*time.Minute, true)
}

func TestAPromptThatCannotBeReadKeepsItsModelOrIsRefused(t *testing.T) {
	g := startEchoingModel(t)
	g.proxy.relay.Disk.Limit = 0
	r := g.sendPrompt(strings.NewReader(longPrompt), noWait)
	wantStatus(t, r, http.StatusServiceUnavailable)
	for _, said := range []string{r.body, g.logged(), g.proxy.Warning()} {
		want(t, said+" names the cause", strings.Contains(said, "no room"), true)
	}
	huge := newRequest(t.Context(), http.MethodPost, modelURL+"/v1/messages", noise(2*relay.MaxSpooledBody), noWait)
	huge.ContentLength = 2 * relay.MaxSpooledBody
	wantStatus(t, do(g.client, huge), http.StatusRequestEntityTooLarge)
	want(t, "requests", g.sent("/v1/"), 0)

	modelFirst := `{"model":"m2",` + strings.Replace(longPrompt[1:], `,"model":"m1"`, "", 1)
	g.wantCounted(g.sendPrompt(strings.NewReader(modelFirst), noWait), modelFirst, "m2/requests")
}

func TestShadowAndFailOpenSendWhatCannotBeRead(t *testing.T) {
	for _, shadow := range []bool{true, false} {
		g := startEchoingModel(t)
		g.proxy.relay.Disk.Limit = 0
		g.proxy.governed.Shadow = shadow
		g.proxy.governed.FailOpen = !shadow
		wait := map[bool]string{true: "X-Ratelord-Max-Wait: 600", false: noWait}[shadow]
		g.wantCounted(g.sendPrompt(strings.NewReader(longPrompt), wait), longPrompt, "unknown/requests")
		want(t, "warned", g.proxy.Warning() != "", true)
	}
}
